//! The two worked examples of the CausalMesh paper.

use causalmesh_protocol::{Clock, Counters, Rule};

use crate::cluster::{Cluster, new_session, set};

#[test]
fn the_running_example_keeps_all_four_session_guarantees_without_a_wait() {
    let mut mesh = Cluster::new(3);
    let (mut c0, mut c1, mut c2) = (new_session(), new_session(), new_session());
    // The paper's tails tell nobody, so only the links to successors carry anything.
    let to_successors = |from, to| to == (from + 1) % 3;

    // Read your writes: S2 has not heard of x.
    mesh.put(0, &mut c0, "x", "x1");
    assert_eq!(mesh.get(2, &mut c0, "x"), "x1");
    assert_eq!(*mesh.node(2).received(), Clock::default());

    // Five hops take x to its tail, and no node shows it sooner.
    for (from, to) in [(0, 1), (1, 2), (2, 0), (0, 1), (1, 2)] {
        assert!((0..3).all(|slot| mesh.node(slot).resident(b"x").is_none()));
        mesh.deliver(from, to);
    }

    // Monotonic reads: the token makes S1 integrate x.
    assert_eq!(mesh.get(2, &mut c1, "x"), "x1");
    assert_eq!(mesh.node(1).resident(b"x"), None);
    assert_eq!(mesh.get(1, &mut c1, "x"), "x1");

    // Writes follow reads, and monotonic writes: whoever sees z sees y and x.
    mesh.put(1, &mut c1, "y", "y1");
    mesh.put(2, &mut c1, "z", "z1");
    mesh.run_links(to_successors);
    assert_eq!(mesh.get(1, &mut c2, "z"), "z1");
    assert_eq!(*mesh.node(0).frontier(), Clock::from([1, 1]));
    assert_eq!(mesh.get(0, &mut c2, "y"), "y1");
    assert_eq!(*mesh.node(0).frontier(), Clock::from([1, 1, 1]));
    assert_eq!(mesh.get(2, &mut c2, "x"), "x1");

    for slot in 0..3 {
        assert_eq!(Counters { hits: 0, ..mesh.counters(slot) }, Counters::default());
    }
}

/// With the link from S0 to S1 stalled, a write from S1 that depends on S0's gets round to S0.
/// Returns x as one session reads it on S0 and then on S2, and how often S2 had to catch up.
fn counterexample(broken: Option<Rule>) -> ([String; 2], u64) {
    let mut mesh = Cluster::with(3, |config| config.broken = broken);
    mesh.publish(0, vec![set("x", "x0")]);
    let (mut c0, mut c1, mut c2) = (new_session(), new_session(), new_session());
    mesh.put(0, &mut c0, "x", "x1");
    mesh.put(0, &mut c0, "y", "y1");
    mesh.put(0, &mut c1, "y", "y2");
    mesh.put(1, &mut c1, "z", "z1");
    mesh.deliver(1, 2);
    mesh.deliver(2, 0);
    let seen = [mesh.get(0, &mut c2, "x"), mesh.get(2, &mut c2, "x")];
    (seen, mesh.counters(2).catch_up_waits)
}

#[test]
fn two_rounds_show_no_write_before_every_node_holds_it() {
    assert_eq!(counterexample(None), (["x0", "x0"].map(String::from), 0));
}

#[test]
fn one_round_shows_it_too_soon_and_the_next_read_has_to_catch_up() {
    assert_eq!(counterexample(Some(Rule::SecondRound)), (["x1", "x1"].map(String::from), 1));
}
