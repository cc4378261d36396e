//! Stores as released formats left them, which every later release must read and go on writing.
//! A fixture is never made again: a new format gets new ones beside it.

use std::{fs, path::PathBuf};

use causalmesh_protocol::{Claim, Clock, Identity, Outcome, Proposal, Stamp, StoreId, Version};

use crate::{bed::Bed, writer::*};

/// In November 2023.
const TIME: u64 = 1_700_000_000 * SECOND;
/// In 2096.
const EXPIRY: u64 = 4_000_000_000 * SECOND;
const FILES: [&str; 3] = ["sqlite.db", "redis.rdb", "postgres.dump"];

async fn bed_for(file: &str) -> (Bed, PathBuf) {
    let bed = match file {
        "sqlite.db" => Bed::sqlite().await,
        "redis.rdb" => Bed::redis().await,
        _ => Bed::postgres_in("fixture").await,
    };
    (bed, PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1").join(file))
}

fn text_of(identity: &Identity) -> String {
    format!("{} {} {:?}\n", identity.id.0, identity.generation, identity.token_key)
}

/// The writers of slots 0 and 63 after their writes, and those writes. The first is trimmed.
fn history(bed: &Bed, id: StoreId) -> ([Writer; 2], [Proposal; 5]) {
    let [mut first, mut last] = [0, 63].map(|slot| {
        let claim = Claim { slot, number: 1, holder: u64::MAX - u64::from(slot) };
        Writer {
            store: bed.connect(),
            id,
            claim,
            clock: Clock::default(),
            previous: Stamp::ZERO,
            time: TIME,
        }
    });
    let trimmed = first.propose([set("old", "its log entry is trimmed"), delete("dropped")]);
    let mixed = first.propose([
        set(b"\0\xff", b"\xff\0"),
        set_until("timed", "v", EXPIRY),
        delete("deleted"),
    ]);
    let conflict = only_if("old", &Version::default(), first.propose([set("old", "conflict")]));
    last.clock.join(&first.clock);
    let bad_stamp = last.propose_at(TIME - 1, [set("old", "bad stamp")]);
    let dependent = last.propose([set("", "")]);
    ([first, last], [trimmed, mixed, conflict, bad_stamp, dependent])
}

#[tokio::test]
async fn format_1_is_read_and_written() {
    for file in FILES {
        let (mut bed, path) = bed_for(file).await;
        bed.restore(&path).await;
        let identity = bed.connect().open(Some(CLUSTER)).await.unwrap().identity;
        assert_eq!(
            text_of(&identity),
            fs::read_to_string(path.with_extension("identity")).unwrap()
        );
        let ([mut first, last], [trimmed, mixed, conflict, bad_stamp, dependent]) =
            history(&bed, identity.id);

        let heads = first.heads().await;
        assert_eq!(
            (&heads.clock, &heads.trimmed, heads.highest),
            (&last.clock, &[1].into(), mixed.write.stamp)
        );
        assert_eq!(heads.last_stamps, [first.previous, last.previous]);
        assert_eq!(first.get("old").await, version_of(&trimmed));
        assert_eq!(first.get("").await, version_of(&dependent));
        for mutation in &mixed.write.mutations {
            assert_eq!(first.get(&mutation.key).await, mixed.write.version(mutation));
        }
        let unrecorded = Version { stamp: trimmed.write.stamp, ..Version::default() };
        assert_eq!(first.get("dropped").await, unrecorded);
        assert_eq!(first.get("theirs").await, Version { value: Some("v".into()), ..unrecorded });

        let mut log =
            [&mixed, &conflict, &bad_stamp, &dependent].map(|proposal| proposal.write.clone());
        log[1..3].iter_mut().for_each(|refused| refused.mutations.clear());
        assert_eq!(first.log(heads.trimmed, usize::MAX).await, log);
        let next = first.propose([set("old", "new")]);
        let outcomes =
            vec![Outcome::Forgotten, Outcome::Applied, Outcome::Conflict, Outcome::Applied];
        assert_eq!(first.send(&[&trimmed, &mixed, &conflict, &next]).await, Ok(outcomes));
        let report = first.trim(KEEP_NOTHING).await;
        assert_eq!((report.log_entries, report.tombstones), (5, 1));
    }
}

#[tokio::test]
#[ignore = "writes the fixtures of a new format"]
async fn write_missing_fixtures() {
    for file in FILES {
        let (bed, path) = bed_for(file).await;
        if path.exists() {
            continue;
        }
        let identity = bed.connect().open(Some(CLUSTER)).await.unwrap().identity;
        let ([first, last], [trimmed, mixed, conflict, bad_stamp, dependent]) =
            history(&bed, identity.id);
        for Writer { store, id, claim, .. } in [&first, &last] {
            store.claim(*id, claim.slot, claim.holder).await.unwrap();
        }
        first.send(&[&trimmed]).await.unwrap();
        first.trim(KEEP_NOTHING).await;
        first.send(&[&mixed, &conflict]).await.unwrap();
        last.send(&[&bad_stamp, &dependent]).await.unwrap();
        bed.write_behind("theirs", Some("v"), None).await;
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        bed.back_up(&path).await;
        fs::write(path.with_extension("identity"), text_of(&identity)).unwrap();
    }
}
