//! Random calls, answered alike by the store and by the plainest reading of the trait.

use std::collections::BTreeMap;

use bytes::Bytes;
use causalmesh_protocol::{Clock, Outcome, Proposal, Stamp, Version, Write, is_stamp_acceptable};
use futures::future::join_all;
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use crate::{bed::Bed, writer::*};

on_every_backend!(random_calls_agree_with_a_model);

const KEYS: [&str; 5] = ["a", "b", "c", "d", "e"];

#[derive(Default)]
struct Model {
    versions: BTreeMap<Bytes, Version>,
    log: Vec<(Write, Outcome)>,
    heads: Clock,
    trimmed: Clock,
    horizon: Stamp,
    highest: Stamp,
}

impl Model {
    fn read(&self, key: &[u8]) -> Version {
        self.versions
            .get(key)
            .cloned()
            .unwrap_or(Version { stamp: self.horizon, ..Version::default() })
    }

    fn append(&mut self, Proposal { write, conditions }: &Proposal, now: u64) -> Outcome {
        if self.heads.contains(write.dot()) {
            let logged = self.log.iter().find(|(logged, _)| logged.dot() == write.dot());
            return logged.map_or(Outcome::Forgotten, |(_, outcome)| *outcome);
        }
        let mut write = write.clone();
        let outcome = if !is_stamp_acceptable(write.stamp, self.horizon, self.highest, now) {
            Outcome::BadStamp
        } else if conditions
            .iter()
            .any(|c| (c.stamp, &c.value) != (self.read(&c.key).stamp, &self.read(&c.key).value))
        {
            Outcome::Conflict
        } else {
            self.highest = self.highest.max(write.stamp);
            Outcome::Applied
        };
        write.mutations.retain(|_| outcome == Outcome::Applied);
        for mutation in &write.mutations {
            if write.stamp > self.read(&mutation.key).stamp {
                self.versions.insert(mutation.key.clone(), write.version(mutation));
            }
        }
        self.heads.include(write.dot());
        self.log.push((write, outcome));
        outcome
    }

    fn keep_nothing(&mut self, now: u64) {
        self.log.clear();
        self.trimmed = self.heads.clone();
        for (_, dead) in self.versions.extract_if(.., |_, version| version.value_at(now).is_none())
        {
            self.horizon = self
                .horizon
                .max(dead.stamp)
                .max(dead.expires_at.map_or(Stamp::ZERO, |end| Stamp::new(end, 63)));
        }
        self.highest = self.highest.max(self.horizon);
    }
}

fn random_proposal(rng: &mut SmallRng, writer: &mut Writer, model: &Model, time: u64) -> Proposal {
    let time =
        if rng.random_ratio(1, 20) { time + 2 * HOUR } else { time + rng.random_range(0..12) };
    let mutations = KEYS.into_iter().filter_map(|key| match rng.random_range(0..14) {
        0 => Some(delete(key)),
        1 => Some(set_until(key, "soon", time + rng.random_range(0..5))),
        2 => Some(set_until(key, "late", time + 2 * HOUR)),
        3 | 4 => Some(set(key, vec![rng.random(); rng.random_range(0..3) * 400])),
        _ => None,
    });
    let proposal = writer.propose_at(time, mutations);
    let key = KEYS[rng.random_range(0..KEYS.len())];
    if rng.random_ratio(1, 4) {
        only_if(key, &model.read(key.as_bytes()), proposal)
    } else {
        proposal
    }
}

async fn random_calls_agree_with_a_model(bed: Bed) {
    let store = bed.connect();
    let mut writers = join_all([0, 1, 63].map(|slot| Writer::claim(store.clone(), slot))).await;
    let (id, start) = (writers[0].id, writers[0].time);
    let now = start + HOUR;
    let (mut rng, mut model) = (SmallRng::seed_from_u64(1), Model::default());
    let mut sent: [Vec<Proposal>; 3] = Default::default();
    for step in 0..400 {
        let index = rng.random_range(0..3);
        let (writer, sent) = (&mut writers[index], &mut sent[index]);
        writer.clock.join(&model.heads);
        let first = sent.len().saturating_sub(if rng.random_ratio(1, 3) {
            rng.random_range(0..8)
        } else {
            0
        });
        for _ in 0..rng.random_range(0..5) {
            sent.push(random_proposal(&mut rng, writer, &model, start + 2 * step));
        }
        let expected = sent[first..].iter().map(|proposal| model.append(proposal, now)).collect();
        assert_eq!(
            writer.send(&sent[first..].iter().collect::<Vec<_>>()).await,
            Ok(expected),
            "step {step}"
        );
        if rng.random_ratio(1, 8) {
            writer.trim(KEEP_NOTHING).await;
            model.keep_nothing(now);
        }
        let found = store.read(id, &KEYS.map(Bytes::from), usize::MAX).await.unwrap();
        assert_eq!(found.versions, KEYS.map(|key| Ok(model.read(key.as_bytes()))), "step {step}");
        let page = store.read_log(id, &found.heads.trimmed, usize::MAX).await.unwrap();
        assert!(page.writes.iter().eq(model.log.iter().map(|(write, _)| write)), "step {step}");
        assert_eq!(
            (&page.heads.clock, &page.heads.trimmed, page.heads.highest),
            (&model.heads, &model.trimmed, model.highest)
        );
    }
}
