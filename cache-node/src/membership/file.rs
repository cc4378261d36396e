//! A ring from a YAML file.

use std::{fmt, marker::PhantomData, path::PathBuf, str::FromStr};

use causalmesh_input::read_text;
use causalmesh_ring::{Member, Ring};
use serde::{Deserialize, Deserializer, de};

use crate::watched::{FileError, Watched, watch_files};

// A status may have fields from a newer operator, but in a file an unknown field is a mistake.
#[derive(Deserialize)]
#[serde(
    rename_all = "camelCase",
    deny_unknown_fields,
    expecting = "the fields clusterId, epoch and members"
)]
struct WrittenRing {
    cluster_id: String,
    #[serde(deserialize_with = "number")]
    epoch: u64,
    members: Vec<WrittenMember>,
}

#[derive(Deserialize)]
#[serde(
    rename_all = "camelCase",
    deny_unknown_fields,
    expecting = "the fields slot, peerAddress and clientAddress"
)]
struct WrittenMember {
    #[serde(deserialize_with = "number")]
    slot: u8,
    peer_address: String,
    client_address: String,
    pod: Option<String>,
    pod_uid: Option<String>,
    machine: Option<String>,
}

pub(super) fn watch(path: PathBuf) -> Result<Watched<Ring>, FileError> {
    watch_files("ring file", vec![path.clone()], move |in_force| {
        parse(&read_text(&path)?, in_force).map_err(|problem| FileError::content(&path, problem))
    })
}

fn parse(text: &str, in_force: Option<&Ring>) -> Result<Ring, String> {
    // The parser's error would quote the whole text, which may be a password or a store's URL.
    if serde_yaml::from_str(text).is_ok_and(|value: serde_yaml::Value| value.is_string()) {
        return Err("this is plain text: write the fields clusterId, epoch and members".into());
    }
    let written: WrittenRing = serde_yaml::from_str(text).map_err(|problem| problem.to_string())?;
    let members = written.members.into_iter().map(|member| {
        let WrittenMember { slot, peer_address, client_address, pod, pod_uid, machine } = member;
        let (peer_address, client_address) =
            (peer_address.trim().into(), client_address.trim().into());
        Member { slot, peer_address, client_address, pod, pod_uid, machine }
    });
    let ring = Ring {
        cluster_id: written.cluster_id.trim().into(),
        epoch: written.epoch,
        members: members.collect(),
    };
    ring.validate().map_err(|problem| problem.to_string())?;
    if ring.members.is_empty() {
        return Err("the ring has no members: list at least one".into());
    }
    if let Some(last) = in_force {
        check_succession(last, &ring, text)?;
    }
    Ok(ring)
}

/// A file that stops between two members or within a port is valid by itself, so only the ring in
/// force can give it away. Where it cannot, the whole file must still get in, at an equal epoch.
fn check_succession(last: &Ring, ring: &Ring, text: &str) -> Result<(), String> {
    let is_cut =
        |now: &str, before: &str| text.ends_with(now) && now != before && before.starts_with(now);
    let final_member = ring.members.last().and_then(|now| Some((now, last.member(now.slot)?)));
    let has_cut_address = final_member.is_some_and(|(now, before)| {
        is_cut(&now.peer_address, &before.peer_address)
            || is_cut(&now.client_address, &before.client_address)
    });
    if has_cut_address || is_cut(&ring.cluster_id, &last.cluster_id) {
        return Err("the file stops within a value: if it is whole, end its last line".into());
    }
    if ring.cluster_id != last.cluster_id {
        return Ok(());
    }
    let epoch = ring.epoch;
    if epoch < last.epoch {
        return Err(format!(
            "epoch {epoch} is below epoch {}, which is in force: raise it",
            last.epoch
        ));
    }
    if epoch == last.epoch && ring.members.len() < last.members.len() {
        return Err(format!("members are missing from epoch {epoch}: if that is meant, raise it"));
    }
    Ok(())
}

/// A whole number, quoted or not.
fn number<'de, D: Deserializer<'de>, N: FromStr>(deserializer: D) -> Result<N, D::Error> {
    struct Digits<N>(PhantomData<N>);
    impl<N: FromStr> de::Visitor<'_> for Digits<N> {
        type Value = N;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a whole number (for a slot, from 0 to 63)")
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<N, E> {
            text.trim().parse().map_err(|_| E::invalid_value(de::Unexpected::Str(text), &self))
        }
    }
    deserializer.deserialize_str(Digits(PhantomData))
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: &str = "clusterId: demo\nepoch: 3\nmembers:\n  \
        - {slot: 0, peerAddress: \"127.0.0.11:7402\", clientAddress: \"[::1]:7400\"}\n";

    #[test]
    fn quoted_numbers_and_comments_give_the_same_ring() {
        let typed = FILE
            .replace("epoch: 3", "epoch: \"3\" # raised by hand")
            .replace("slot: 0", "slot: '0'");
        assert_eq!(parse(&typed, None).unwrap(), parse(FILE, None).unwrap());
    }

    #[test]
    fn each_mistake_is_named() {
        for (right, wrong, named) in [
            ("peerAddress", "peerAdress", "peerAdress"),
            ("slot: 0", "slot: 64", "slot 64"),
            ("slot: 0", "slot: -1", "members[0].slot"),
            ("127.0.0.11:7402", "127.0.0.11", "HOST:PORT"),
            ("epoch: 3\n", "", "epoch"),
        ] {
            let problem = parse(&FILE.replace(right, wrong), None).unwrap_err();
            assert!(problem.contains(named), "{problem}");
        }
    }

    #[test]
    fn a_file_cut_anywhere_is_refused() {
        let member = |slot| {
            format!("- slot: {slot}\n  peerAddress: n{slot}:7402\n  clientAddress: n{slot}:7400\n")
        };
        let members = format!("members:\n{}", (0..3).map(member).collect::<String>());
        let epoch_first = format!("clusterId: demo\nepoch: 11\n{members}");
        let epoch_last = format!("clusterId: demo\n{members}epoch: 12\n");
        let id_last = format!("epoch: 12\n{members}clusterId: demo\n");
        let in_force = parse(&epoch_first, None).unwrap();
        for (file, in_force) in [
            (FILE, None),
            (&epoch_first, Some(&in_force)),
            (&epoch_last, Some(&in_force)),
            (&id_last, Some(&in_force)),
        ] {
            for end in 0..file.trim_end().len() {
                assert!(parse(&file[..end], in_force).is_err(), "{:?}", &file[..end]);
            }
            parse(file.trim_end(), in_force).unwrap();
        }

        let smaller = parse(&epoch_first.replace(&member(2), ""), None).unwrap();
        assert_eq!(parse(&epoch_first, Some(&smaller)).unwrap(), in_force);
    }

    #[test]
    fn epochs_compare_only_within_one_cluster() {
        let in_force = parse(FILE, None).unwrap();
        let older = FILE.replace("epoch: 3", "epoch: 2");
        assert!(parse(&older, Some(&in_force)).unwrap_err().contains("below epoch 3"));
        assert_eq!(parse(&older.replace("demo", "other"), Some(&in_force)).unwrap().epoch, 2);
    }

    #[test]
    fn a_secret_file_given_by_mistake_is_not_quoted() {
        for text in ["hunter2\n", "redis://:hunter2@localhost\n"] {
            let problem = parse(text, None).unwrap_err();
            assert!(problem.contains("clusterId") && !problem.contains("hunter2"), "{problem}");
        }
    }
}
