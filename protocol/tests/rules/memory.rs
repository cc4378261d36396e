//! The memory limit, and what stays cached under it.

use causalmesh_protocol::{Error, ReadMode, Session, Slot};

use crate::cluster::{Cluster, SECOND, new_session, set};

const LIMIT: usize = 1 << 20;

fn small(nodes: Slot) -> Cluster {
    Cluster::with(nodes, |config| (config.max_memory, config.snapshot_retention) = (LIMIT, SECOND))
}

#[track_caller]
fn assert_within_limit(mesh: &mut Cluster) {
    for slot in mesh.slots() {
        let usage = mesh.node(slot).usage();
        assert!(usage.total_bytes <= LIMIT, "{usage:?}");
    }
}

#[test]
fn ten_times_the_limit_in_data_stays_readable_within_the_limit() {
    let mut mesh = small(2);
    let entry = |n: usize| (n.to_string(), format!("{n:01000}"));
    for (key, value) in (0..10_000).map(entry) {
        mesh.publish(0, vec![set(&key, "replaced")]);
        mesh.publish(1, vec![set(&key, &value)]);
        assert_within_limit(&mut mesh);
    }
    for (key, value) in (0..10_000).map(entry) {
        assert_eq!(mesh.shown(0, &key), value);
        assert_within_limit(&mut mesh);
    }
    assert!(mesh.node(0).usage().ccache_bytes > LIMIT * 3 / 4);
}

#[test]
fn cached_absences_count_against_the_limit() {
    let mut mesh = small(1);
    (0..20_000).for_each(|n| drop(mesh.shown(0, &n.to_string())));
    assert_within_limit(&mut mesh);
    assert!(mesh.counters(0).evictions > 5_000);
}

#[test]
fn a_paused_peer_costs_bounded_memory_and_catches_up() {
    let mut mesh = small(2);
    for n in 0..1024 {
        mesh.put(0, &mut Session::Shared, &n.to_string(), &format!("{n:016384}"));
        assert_within_limit(&mut mesh);
    }
    assert!(mesh.counters(0).dropped_messages > 0);
    mesh.run_ring();
    mesh.serve(1);
    assert_within_limit(&mut mesh);
    assert_eq!(mesh.node(1).frontier().get(0), 1024);
    assert_eq!(mesh.shown(1, "7"), format!("{:016384}", 7));
}

#[test]
fn the_shared_sessions_unstable_writes_count_against_the_limit() {
    let mut mesh = small(2);
    let writes = (0..1000).map(|n| set(&n.to_string(), "")).collect();
    mesh.try_write(0, &mut Session::Shared, writes).unwrap();
    mesh.lose_frames(0, 1);
    assert!(mesh.node(0).usage().queue_bytes > 1000 * 64);
    mesh.pass(2 * SECOND);
    mesh.run_ring();
    assert_eq!(mesh.node(0).usage().queue_bytes, 0);
}

#[test]
fn requests_that_the_store_cannot_keep_up_with_are_pushed_back() {
    let (mut mesh, session) = (small(1), new_session());
    let (mut read, mut write) = (None, None);
    for key in (0..1000).map(|n| n.to_string()) {
        read = Some(mesh.start_read(0, &session, &[&key], ReadMode::Plain));
        write = Some(mesh.start_write(0, &session, vec![set(&key, "v")]));
    }
    assert_within_limit(&mut mesh);
    for ticket in [read, write] {
        assert_eq!(mesh.reply(ticket.unwrap()), Some(Err(Error::Overloaded)));
    }
    mesh.serve(0);
    mesh.publish(0, vec![set("k", "v")]);
    assert_eq!([mesh.shown(0, "0"), mesh.shown(0, "k")], ["v", "v"]);
}

#[test]
fn a_value_larger_than_the_limit_passes_through() {
    let (mut mesh, large) = (small(2), "v".repeat(2 * LIMIT));
    mesh.publish(0, vec![set("k", &large)]);
    assert_eq!(mesh.shown(1, "k"), large);
    assert_within_limit(&mut mesh);
}

#[test]
fn a_scan_of_ten_times_the_cache_displaces_no_hot_key() {
    let mut mesh = small(1);
    let mut misses = |prefix: &str, keys: usize| {
        (0..keys).for_each(|n| drop(mesh.shown(0, &format!("{prefix}{n}"))));
        mesh.counters(0).misses
    };
    assert_eq!([misses("hot", 6_000), misses("hot", 6_000)], [6_000, 0]);
    assert_eq!(misses("scan", 120_000), 120_000);
    assert_eq!(misses("hot", 6_000), 0);
}
