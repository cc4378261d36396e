//! Conditional writes.

use causalmesh_protocol::{
    Outcome::{Applied, BadStamp, Conflict},
    Stamp, Version,
};
use futures::future::join_all;

use crate::{bed::Bed, writer::*};

on_every_backend!(
    a_condition_compares_the_stamp_and_the_value,
    a_condition_sees_the_writes_before_it_in_the_append,
    a_change_behind_the_cache_fails_a_condition,
    racing_increments_lose_none,
);

async fn a_condition_compares_the_stamp_and_the_value(bed: Bed) {
    let mut writer = Writer::claim(bed.connect(), 0).await;
    let written =
        writer.write([set("empty", ""), delete("deleted"), set_until("expired", "v", 1)]).await;
    let [empty, deleted, expired] =
        [0, 1, 2].map(|index| written.write.version(&written.write.mutations[index]));
    let other_slot = Version { stamp: Stamp::new(empty.stamp.time(), 1), ..empty.clone() };
    for (key, seen, outcome) in [
        ("empty", &empty, Applied),
        ("empty", &deleted, Conflict),
        ("empty", &other_slot, Conflict),
        ("deleted", &deleted, Applied),
        ("deleted", &empty, Conflict),
        ("deleted", &Version::default(), Conflict),
        ("expired", &expired, Applied),
        ("expired", &deleted, Conflict),
        ("unknown", &Version::default(), Applied),
        ("unknown", &deleted, Conflict),
    ] {
        let proposal =
            only_if(key, seen, only_if("empty", &empty, writer.propose([set("target", key)])));
        assert_eq!(writer.send(&[&proposal]).await, Ok(vec![outcome]), "{key} as {seen:?}");
        assert_eq!(writer.get("target").await == version_of(&proposal), outcome == Applied);
    }
    let both_wrong = only_if("unknown", &empty, writer.propose_at(writer.time + 2 * HOUR, []));
    assert_eq!(writer.send(&[&both_wrong]).await, Ok(vec![BadStamp]));
}

async fn a_condition_sees_the_writes_before_it_in_the_append(bed: Bed) {
    let mut writer = Writer::claim(bed.connect(), 0).await;
    let large = writer.propose([set("k", [7; 5000])]);
    let stale = only_if("k", &Version::default(), writer.propose([set("k", "stale")]));
    let deletion = only_if("k", &version_of(&large), writer.propose([delete("k")]));
    let last = only_if("k", &version_of(&deletion), writer.propose([set("k", [8; 5000])]));
    assert_eq!(
        writer.send(&[&large, &stale, &deletion, &last]).await,
        Ok(vec![Applied, Conflict, Applied, Applied])
    );
    assert_eq!(writer.get("k").await, version_of(&last));
}

async fn a_change_behind_the_cache_fails_a_condition(bed: Bed) {
    let mut writer = Writer::claim(bed.connect(), 0).await;
    let seen = version_of(&writer.write([set("k", "ours")]).await);
    bed.write_behind("k", Some("theirs"), None).await;
    let stale = only_if("k", &seen, writer.propose([set("k", "stale")]));
    let invalidation = only_if("k", &writer.get("k").await, writer.propose([set("k", "theirs")]));
    assert_eq!(writer.send(&[&stale, &invalidation]).await, Ok(vec![Conflict, Applied]));
}

async fn racing_increments_lose_none(bed: Bed) {
    let incrementer = async |slot| {
        let mut writer = Writer::claim(bed.connect(), slot).await;
        let mut done = 0;
        while done < 25 {
            let seen = writer.get("n").await;
            let number: u32 = seen
                .value
                .as_ref()
                .map_or(0, |value| str::from_utf8(value).unwrap().parse().unwrap());
            writer.time = writer.time.max(seen.stamp.time() + 1);
            let proposal =
                only_if("n", &seen, writer.propose([set("n", (number + 1).to_string())]));
            let (outcomes, _) = tokio::join!(writer.send(&[&proposal]), writer.trim(KEEP_ALL));
            done += u32::from(outcomes.unwrap() == [Applied]);
        }
    };
    join_all((0..4).map(incrementer)).await;
    assert!(bed.shows("n", "100").await);
}
