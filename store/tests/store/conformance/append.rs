//! Claims, sequence, resends and stamps.

use causalmesh_protocol::{
    Claim, Clock, Dot, MAX_CLOCK_LEAD, MAX_STAMP_STEP,
    Outcome::{Applied, BadStamp, Conflict, Forgotten},
    Stamp, Version,
};
use causalmesh_store::StoreError::{Fenced, OutOfSequence, WentBackwards};

use crate::{bed::Bed, writer::*};

on_every_backend!(
    a_claim_fences_the_one_before_and_continues_its_sequence,
    a_refused_append_changes_nothing,
    appends_arrive_in_the_order_of_their_calls,
    the_highest_stamp_wins_a_key,
    a_resent_write_gets_the_outcome_that_was_logged,
    a_stamp_far_ahead_is_refused_and_keeps_the_sequence,
);

async fn a_claim_fences_the_one_before_and_continues_its_sequence(bed: Bed) {
    let mut old = Writer::claim(bed.connect(), 63).await;
    assert_eq!(old.claim.number, 1);
    let written = old.write([set("k", "old")]).await;
    let (again, heads) = old.store.claim(old.id, 63, old.claim.holder).await.unwrap();
    assert_eq!((again, &heads.clock), (old.claim, &written.write.clock));

    // As doubles, the two holders are equal.
    let (claim, _) = old.store.claim(old.id, 63, old.claim.holder ^ 1).await.unwrap();
    assert_eq!(claim.number, 2);
    let mut new = Writer { claim, ..old.clone() };
    let late = old.propose([set("k", "late")]);
    assert_eq!(old.send(&[&late]).await, Err(Fenced));
    assert_eq!(old.send(&[&written]).await, Err(Fenced));
    let next = new.write([set("k", "new")]).await;
    assert_eq!(new.get("k").await, Version { seq: 2, ..version_of(&next) });
}

async fn a_refused_append_changes_nothing(bed: Bed) {
    let mut writer = Writer::claim(bed.connect(), 1).await;
    let first = writer.write([set("k", "first")]).await;
    let (second, third) =
        (writer.propose([set("k", "second")]), writer.propose([set("k", "third")]));

    for claim in [
        Claim { number: 2, ..writer.claim },
        Claim { holder: writer.claim.holder ^ 1, ..writer.claim },
    ] {
        assert_eq!(Writer { claim, ..writer.clone() }.send(&[&second]).await, Err(WentBackwards));
    }
    assert_eq!(writer.send(&[&third]).await, Err(OutOfSequence));
    assert_eq!(writer.send(&[&first, &third]).await, Err(OutOfSequence));
    let mut forked = second.clone();
    forked.write.previous = Stamp::new(first.write.stamp.time() + 1, 1);
    assert_eq!(writer.send(&[&forked]).await, Err(WentBackwards));
    assert_eq!(writer.send(&[&first, &forked]).await, Err(WentBackwards));
    for slot in [0, 63] {
        let mut ahead = third.clone();
        ahead.write.clock.include(Dot { slot, seq: 1 });
        assert_eq!(writer.send(&[&second, &ahead]).await, Err(WentBackwards));
    }
    assert_eq!(writer.send(&[]).await, Ok(Vec::new()));

    assert_eq!(writer.get("k").await, version_of(&first));
    assert_eq!(writer.heads().await.clock, first.write.clock);
    assert_eq!(writer.send(&[&second, &third]).await, Ok(vec![Applied; 2]));
}

async fn appends_arrive_in_the_order_of_their_calls(bed: Bed) {
    let mut writer = Writer::claim(bed.connect(), 0).await;
    let proposals: Vec<_> =
        (0..400).map(|number| writer.propose([set("k", number.to_string())])).collect();
    // Some are never polled, and the others last to first.
    let answers: Vec<_> = proposals.iter().map(|proposal| writer.send(&[proposal])).collect();
    let kept: Vec<_> = answers.into_iter().skip(1).step_by(2).collect();
    for answer in kept.into_iter().rev() {
        assert_eq!(answer.await, Ok(vec![Applied]));
    }
    assert_eq!(writer.get("k").await, version_of(&proposals[399]));
}

async fn the_highest_stamp_wins_a_key(bed: Bed) {
    let (mut low, mut high) =
        (Writer::claim(bed.connect(), 0).await, Writer::claim(bed.connect(), 1).await);
    // Only the slot tells these stamps apart, and only in the bits that a double lacks.
    high.time = low.time;
    let winner = high.write([set("a", "high"), delete("b")]).await;
    let loser = low.write([set("c", "low"), delete("a"), set("b", "low")]).await;
    assert_eq!(low.get("a").await, version_of(&winner));
    assert_eq!(low.get("b").await, winner.write.version(&delete("b")));
    assert_eq!(low.get("c").await, version_of(&loser));
    assert_eq!(low.heads().await.highest, winner.write.stamp);
    assert_eq!(low.log(Clock::default(), usize::MAX).await, [winner.write, loser.write]);

    low.write([set("d", "low")]).await;
    let winner = high.write([set("d", "high")]).await;
    assert_eq!(low.get("d").await, version_of(&winner));
}

async fn a_resent_write_gets_the_outcome_that_was_logged(bed: Bed) {
    let mut writer = Writer::claim(bed.connect(), 0).await;
    let absent = Version::default();
    let a = only_if("k", &absent, writer.propose([set("k", "a")]));
    let b = only_if("k", &absent, writer.propose([set("k", "b")]));
    let c = writer.propose_at(writer.time + 2 * HOUR, [set("k", "c")]);
    let [d, e] = ["d", "e"].map(|value| writer.propose([set("k", value)]));
    assert_eq!(writer.send(&[&a, &b]).await, Ok(vec![Applied, Conflict]));
    assert_eq!(writer.send(&[&a, &b]).await, Ok(vec![Applied, Conflict]));
    assert_eq!(writer.send(&[&b, &c, &d]).await, Ok(vec![Conflict, BadStamp, Applied]));
    assert_eq!(writer.send(&[&a, &b, &c]).await, Ok(vec![Applied, Conflict, BadStamp]));
    assert_eq!(writer.send(&[&a]).await, Ok(vec![Applied]));
    assert_eq!(writer.get("k").await, version_of(&d));
    let sizes: Vec<_> = writer
        .log(Clock::default(), usize::MAX)
        .await
        .iter()
        .map(|write| write.mutations.len())
        .collect();
    assert_eq!(sizes, [1, 0, 0, 1]);

    writer.trim(KEEP_NO_LOG).await;
    assert_eq!(writer.send(&[&a, &b]).await, Ok(vec![Forgotten; 2]));
    assert_eq!(writer.send(&[&d, &e]).await, Ok(vec![Forgotten, Applied]));
    assert_eq!(writer.send(&[&c, &d, &e]).await, Ok(vec![Forgotten, Forgotten, Applied]));
    assert_eq!(writer.log(d.write.clock, 1).await, [e.write]);
}

async fn a_stamp_far_ahead_is_refused_and_keeps_the_sequence(bed: Bed) {
    let mut writer = Writer::claim(bed.connect(), 2).await;
    let far = writer.propose_at(Stamp::from_bits(u64::MAX).time(), [set("k", "far")]);
    assert_eq!(writer.send(&[&far]).await, Ok(vec![BadStamp]));
    let heads = writer.heads().await;
    assert_eq!((heads.last_stamps, heads.highest), (vec![far.write.stamp], Stamp::ZERO));
    assert_eq!(writer.get("k").await, Version::default());

    // Each step starts from the stamp before it, and so leaves the store's clock far behind.
    let time = |steps| heads.now + MAX_CLOCK_LEAD + steps * MAX_STAMP_STEP;
    let mut steps: Vec<_> =
        (0..=100).map(|steps| writer.propose_at(time(steps), [set("k", "near")])).collect();
    steps.push(writer.propose_at(time(101) + 1, [set("k", "too far")]));
    let outcomes = writer.send(&steps.iter().collect::<Vec<_>>()).await.unwrap();
    assert_eq!(outcomes, [vec![Applied; 101], vec![BadStamp]].concat());
    assert_eq!(writer.heads().await.highest, steps[100].write.stamp);
}
