//! Checks a spec, and reads the user's Secrets that it names.

use std::{collections::BTreeMap, time::Duration};

use causalmesh_crds::{ClusterSpec, DurationText, SecretKey};
use causalmesh_input::{QuantityError, parse_duration, parse_size};
use causalmesh_ring::MAX_MEMBERS;
use k8s_openapi::api::core::v1::Secret;
use kube::Api;

use crate::{
    credentials::{PeerFiles, parse_password},
    error::{Error, Problem, request},
    names::Names,
};

const MIN_MEMORY: u64 = 16 << 20;
const DEFAULT_GRACE: Duration = Duration::from_secs(3600);

/// What a valid spec brings besides its own fields.
#[derive(Default)]
pub struct Inputs {
    pub grace: Duration,
    pub password: Option<String>,
    pub peer: Option<PeerFiles>,
    pub client_tls: Option<ClientTls>,
}

pub struct ClientTls {
    pub server_name: String,
    pub ca: Option<Vec<u8>>,
}

/// Whether the spec depends on Secrets that no watch covers.
pub fn names_secrets(spec: &ClusterSpec) -> bool {
    spec.store.url_secret.is_some()
        || spec.tls.is_some()
        || spec.credentials.password_secret.is_some()
        || spec.credentials.peer_secret_name.is_some()
}

pub async fn validate(
    spec: &ClusterSpec,
    names: &Names,
    secrets: &Api<Secret>,
) -> Result<Inputs, Error> {
    let mut inputs = Inputs { grace: check_values(spec)?, ..Inputs::default() };
    let store = &spec.store;
    for (field, key) in [
        ("store.urlSecret", &store.url_secret),
        ("store.passwordSecret", &store.password_secret),
        ("store.caSecret", &store.ca_secret),
    ] {
        if let Some(SecretKey { name, key }) = key {
            Found::read(secrets, field, name).await?.required(key)?;
        }
    }
    if let Some(SecretKey { name, key }) = &spec.credentials.password_secret {
        let found = Found::read(secrets, "credentials.passwordSecret", name).await?;
        inputs.password =
            Some(parse_password(found.required(key)?).map_err(|cause| found.unusable(cause))?);
    }
    if let Some(name) = &spec.credentials.peer_secret_name {
        let found = Found::read(secrets, "credentials.peerSecretName", name).await?;
        let text = |key: &str| {
            found.required(key).map(|pem| String::from_utf8_lossy(pem).replace('\u{feff}', ""))
        };
        let files =
            PeerFiles { ca: text("ca.crt")?, certificate: text("tls.crt")?, key: text("tls.key")? };
        files.verify().map_err(|cause| found.unusable(&cause))?;
        inputs.peer = Some(files);
    }
    if let Some(tls) = &spec.tls {
        let found = Found::read(secrets, "tls.secretName", &tls.secret_name).await?;
        found.required("tls.crt").and(found.required("tls.key"))?;
        let server_name = tls.server_name.clone().unwrap_or_else(|| names.host());
        inputs.client_tls =
            Some(ClientTls { server_name, ca: found.required("ca.crt").ok().map(Vec::from) });
    }
    Ok(inputs)
}

/// Checks what the schema cannot, or what `/scale` lets past it, and gives the grace period.
fn check_values(spec: &ClusterSpec) -> Result<Duration, Problem> {
    let invalid =
        |field: &str, cause: String| Problem::new("InvalidSpec", format!("spec.{field}: {cause}."));
    let named = |field: &'static str| move |cause: QuantityError| invalid(field, cause.to_string());
    if !(0..=MAX_MEMBERS as i32).contains(&spec.replicas) {
        return Err(invalid(
            "replicas",
            format!("{} is out of range: use 0 to {MAX_MEMBERS}", spec.replicas),
        ));
    }
    let cache = &spec.cache;
    if let Some(size) = &cache.max_memory
        && parse_size(&size.0).map_err(named("cache.maxMemory"))? < MIN_MEMORY
    {
        return Err(invalid(
            "cache.maxMemory",
            format!("{} is too little: give at least 16Mi", size.0),
        ));
    }
    cache
        .max_log_size
        .as_ref()
        .map(|size| parse_size(&size.0))
        .transpose()
        .map_err(named("cache.maxLogSize"))?;
    let duration = |field: &'static str, text: &Option<DurationText>| {
        text.as_ref().map(|text| parse_duration(&text.0)).transpose().map_err(named(field))
    };
    duration("cache.maxEntryAge", &cache.max_entry_age)?;
    duration("cache.snapshotRetention", &cache.snapshot_retention)?;
    duration("cache.logRetention", &cache.log_retention)?;
    duration("cache.tombstoneGrace", &cache.tombstone_grace)?;
    Ok(duration("credentials.gracePeriod", &spec.credentials.grace_period)?
        .unwrap_or(DEFAULT_GRACE))
}

/// A user's Secret, with the words that name it in a message.
struct Found {
    subject: String,
    data: BTreeMap<String, k8s_openapi::ByteString>,
}

impl Found {
    async fn read(secrets: &Api<Secret>, field: &str, name: &str) -> Result<Self, Error> {
        let subject = format!("The Secret {name}, which spec.{field} names,");
        match request(secrets.get_opt(name)).await? {
            Some(secret) => Ok(Self { subject, data: secret.data.unwrap_or_default() }),
            None => Err(Problem::new(
                "SecretMissing",
                format!("{subject} does not exist: create it in this namespace."),
            )
            .into()),
        }
    }

    fn required(&self, key: &str) -> Result<&[u8], Problem> {
        let value =
            self.data.get(key).map(|value| value.0.as_slice()).filter(|value| !value.is_empty());
        value.ok_or_else(|| {
            Problem::new(
                "SecretMissing",
                format!("{} has nothing under the key {key}.", self.subject),
            )
        })
    }

    fn unusable(&self, cause: &str) -> Problem {
        Problem::new("SecretInvalid", format!("{} cannot be used: {cause}.", self.subject))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::build::tests::resource;

    #[test]
    fn a_value_that_would_stop_a_node_is_named() {
        for (spec, start) in [
            (json!({"replicas": 65}), "spec.replicas: 65 is out of range"),
            (json!({"cache": {"maxMemory": "1Mi"}}), "spec.cache.maxMemory: 1Mi is too little"),
            (
                json!({"cache": {"snapshotRetention": "5 moons"}}),
                "spec.cache.snapshotRetention: \"5 moons\" is not",
            ),
        ] {
            let message = check_values(&resource(spec).spec).unwrap_err().message;
            assert!(message.starts_with(start), "{message}");
        }
        let spec = resource(
            json!({"cache": {"maxMemory": "1.5g"}, "credentials": {"gracePeriod": "2m30s"}}),
        )
        .spec;
        assert_eq!(check_values(&spec), Ok(Duration::from_secs(150)));
    }
}
