use std::time::Duration;

use super::*;
use crate::pods::tests::sound;

const GRACE: Duration = Duration::from_secs(60);

/// Two pods, each with the credentials that it last got.
struct Cluster {
    stored: Credentials,
    held: [Credentials; 2],
    revisions: Revisions,
    inputs: Inputs,
    now: Timestamp,
}

impl Cluster {
    fn new(created: Timestamp) -> Self {
        let inputs = Inputs { grace: GRACE, ..Inputs::default() };
        let stored = Credentials::generate(Revisions::default(), &inputs, created).unwrap();
        Self {
            held: [stored.clone(), stored.clone()],
            stored,
            revisions: Revisions::default(),
            inputs,
            now: Timestamp::now(),
        }
    }

    fn reconcile(&mut self, in_app_secret: Option<&str>) {
        let (mut pods, ring) = sound(2);
        for (pod, held) in pods.iter_mut().zip(&self.held) {
            let report = pod.report.as_mut().unwrap();
            report.password_file_digest = sha256(&held.password_file()).into();
            report.store_password_digest = sha256(&held.store_password_file()).into();
            report.peer_ca_digest = sha256(&held.peer_files().ca).into();
            report.peer_certificate_digest = sha256(&held.peer_files().certificate).into();
        }
        let delivery = Delivery { pods: &pods, ring: &ring, redis_has_them: Some(true) };
        self.stored
            .advance(
                self.revisions,
                &self.inputs,
                in_app_secret.map(String::from),
                &delivery,
                self.now,
            )
            .unwrap();
    }

    /// Hands out files one pod at a time, and checks at each step that everyone accepts everyone.
    fn settle(&mut self) {
        for step in 0..10 {
            (0..3).for_each(|_| self.reconcile(None));
            let parties = [&self.stored, &self.held[0], &self.held[1]];
            for (from, to) in parties.iter().flat_map(|from| parties.map(|to| (from, to))) {
                assert!(
                    to.password_file().lines().any(|line| line == from.password.current()),
                    "step {step}"
                );
                PeerFiles { ca: to.peer_files().ca, ..from.peer_files() }.verify().unwrap();
            }
            let at_redis = self.stored.redis_passwords();
            let logs_in =
                |pod: &Credentials| pod.redis_passwords().iter().any(|it| at_redis.contains(it));
            assert!(self.held.iter().all(logs_in), "step {step}");
            self.held[step % 2] = self.stored.clone();
        }
    }
}

#[test]
fn pods_that_get_their_files_at_different_times_always_accept_each_other() {
    let mut cluster = Cluster::new(Timestamp::now());
    let first = cluster.stored.clone();
    cluster.settle();
    assert!(cluster.stored == first);

    cluster.revisions = Revisions { password: 1, peer_certificate: 1, redis_password: 1 };
    cluster.settle();
    assert_eq!(cluster.stored.rotating(), ["clients' password", "Redis password"]);
    cluster.now += GRACE;
    cluster.settle();
    assert!(cluster.stored.rotating().is_empty());
    assert!(!cluster.stored.password_file().contains(first.password.current()));
    assert!(!cluster.stored.redis_passwords().contains(first.redis_password.current()));
    assert!(
        PeerFiles { ca: cluster.stored.peer_files().ca, ..first.peer_files() }.verify().is_err()
    );
}

#[test]
fn redis_keeps_its_old_password_until_the_pods_have_the_new_one_even_with_no_grace() {
    let mut cluster = Cluster::new(Timestamp::now());
    let first = cluster.stored.redis_passwords();
    (cluster.inputs.grace, cluster.revisions.redis_password) = (Duration::ZERO, 1);
    cluster.settle();
    assert!(cluster.stored.rotating().is_empty() && cluster.stored.redis_passwords() != first);
}

#[test]
fn a_users_own_credentials_take_over_in_the_same_stages() {
    let mut cluster = Cluster::new(Timestamp::now());
    let own = PeerFiles::generate(cluster.now).unwrap();
    (cluster.inputs.password, cluster.inputs.peer) = (Some("mine".into()), Some(own.clone()));
    cluster.settle();
    assert_eq!(cluster.stored.password.current(), "mine");
    assert_eq!(cluster.stored.peer_files().certificate, own.certificate);
}

#[test]
fn a_password_written_into_the_app_secret_is_adopted() {
    let mut cluster = Cluster::new(Timestamp::now());
    cluster.reconcile(Some("typed"));
    cluster.settle();
    assert_eq!(cluster.stored.password.current(), "typed");
}

#[test]
fn a_certificate_is_renewed_before_it_expires() {
    let days_ago = |days: i64| Timestamp::now() - SignedDuration::from_hours(days * 24);
    for (age, renewed) in [(240, false), (250, true)] {
        let mut cluster = Cluster::new(days_ago(age));
        let first = cluster.stored.peer_files().expiry().unwrap();
        cluster.settle();
        assert_eq!(cluster.stored.peer_files().expiry().unwrap() > first, renewed);
    }
    let mut expired = Cluster::new(days_ago(400));
    (0..2).for_each(|_| expired.reconcile(None));
    expired.stored.peer_files().verify().unwrap();
}

#[test]
fn unusable_peer_files_are_named() {
    let [one, other] = [(); 2].map(|()| PeerFiles::generate(Timestamp::now()).unwrap());
    let cause = |files: PeerFiles| files.verify().unwrap_err();
    assert_eq!(
        cause(PeerFiles { key: other.key, ..one.clone() }),
        "tls.key is not the key of tls.crt"
    );
    assert_eq!(
        cause(PeerFiles { ca: "text".into(), ..one.clone() }),
        "ca.crt holds no PEM certificate"
    );
    assert!(cause(PeerFiles { ca: other.ca, ..one }).contains("signed by ca.crt"));
}

#[test]
fn passwords_are_read_as_people_save_them() {
    assert_eq!(parse_password("\u{feff}pass word\r\n".as_bytes()).as_deref(), Ok("pass word"));
    for bytes in [&b"\n"[..], b"one\ntwo", b"\xff\xfep\0w\0"] {
        assert!(parse_password(bytes).is_err());
    }
}

#[test]
fn the_released_state_format_is_still_read() {
    let state = r#"{"format": 1, "revisions": {"password": 2},
        "password": {"current": "b", "next": "c", "retiring": [["a", 1797562800]]},
        "peer": {"current": {"ca": "", "certificate": "", "key": ""}, "next": null, "retiring": []},
        "redisPassword": {"current": "r", "next": null, "retiring": []}}"#;
    assert_eq!(serde_json::from_str::<Credentials>(state).unwrap().password_file(), "b\nc\na\n");
}
