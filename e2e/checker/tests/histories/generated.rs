//! Long random histories from a small model of a replicated store.

use causalmesh_checker::{History, Session, Violations};
use rand::{RngExt, SeedableRng, rngs::StdRng};

const REPLICAS: usize = 4;
const KEYS: usize = 24;

/// Ordered by time, then replica: the last writer wins.
type Version = (u64, usize, Option<usize>);

#[derive(Clone, Default)]
struct State {
    versions: [Version; KEYS],
    time: u64,
}

impl State {
    fn merge(&mut self, other: &State) {
        self.time = self.time.max(other.time);
        for (mine, theirs) in
            self.versions.iter_mut().zip(&other.versions).filter(|(mine, theirs)| **mine < **theirs)
        {
            *mine = *theirs;
        }
    }

    fn entries(&self, keys: impl Iterator<Item = usize>) -> Vec<(String, Option<String>)> {
        keys.map(|key| (format!("k{key}"), self.versions[key].2.map(|step| step.to_string())))
            .collect()
    }
}

/// States are only ever merged whole, and a session carries the last that it saw, which makes the
/// model causal. With the chance `forgetting`, a replica ignores what a session carries.
fn run(seed: u64, steps: usize, forgetting: f64) -> Result<(), Violations> {
    let mut rng = StdRng::seed_from_u64(seed);
    let mut history = History::default();
    let mut replicas = vec![State::default(); REPLICAS];
    let mut clients = vec![(Session::default(), State::default()); 16];
    for step in 0..steps {
        let (at, who) = (rng.random_range(0..REPLICAS), rng.random_range(0..clients.len()));
        let first = rng.random_range(0..KEYS - 2);
        let keys = first..first + rng.random_range(1..=3);
        let action = rng.random_range(0..100);
        if action < 4 {
            let (other_session, other_state) = clients[rng.random_range(0..clients.len())].clone();
            clients[who].0.join(&other_session);
            clients[who].1.merge(&other_state);
            continue;
        }
        let (session, carried) = &mut clients[who];
        if action == 4 {
            (*session, *carried) = Default::default();
        }
        // A replica keeps what a session carries only when it writes, so that replicas drift apart.
        let mut view = replicas[at].clone();
        if !rng.random_bool(forgetting) {
            view.merge(carried);
        }
        if action < 70 {
            history.read(session, "", view.entries(keys));
            *carried = view;
            continue;
        }
        view.time += 1;
        for key in keys.clone() {
            view.versions[key] = (view.time, at, rng.random_bool(0.85).then_some(step));
        }
        let write = history.send(session, "", view.entries(keys));
        match rng.random_range(0..20) {
            0 => history.fail(write),
            1 => {}
            2 => replicas[at] = view,
            _ => {
                history.acknowledge(write, session);
                carried.clone_from(&view);
                replicas[at] = view;
            }
        }
    }
    let mut settled = State::default();
    replicas.iter().for_each(|replica| settled.merge(replica));
    history.final_state("", settled.entries(0..KEYS));
    history.check()
}

#[test]
fn a_causal_store_raises_no_alarm() {
    for seed in 0..200 {
        run(seed, 500, 0.0).unwrap_or_else(|found| panic!("seed {seed}: {found}"));
    }
}

#[test]
fn a_long_history_is_checked() {
    run(1, 200_000, 0.0).unwrap();
}

#[test]
fn a_store_that_sometimes_forgets_the_session_is_caught() {
    for seed in 0..20 {
        assert!(run(seed, 2_000, 0.1).is_err(), "seed {seed}");
    }
}
