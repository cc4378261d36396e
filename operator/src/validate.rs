//! Checks a spec, and reads the user's Secrets that it names.

use std::{collections::BTreeMap, time::Duration};

use causalmesh_crds::{ClusterSpec, SecretKey};
use k8s_openapi::api::core::v1::Secret;
use kube::Api;

use crate::{
    credentials::{PeerFiles, parse_password, verify_client_port},
    error::{Error, Problem, Reason, request},
    names::Names,
    ranges::check_ranges,
};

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
    let mut inputs = Inputs { grace: check_ranges(spec)?, ..Inputs::default() };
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
        let text = |key| found.pem(key);
        let files =
            PeerFiles { ca: text("ca.crt")?, certificate: text("tls.crt")?, key: text("tls.key")? };
        files.verify().map_err(|cause| found.unusable(&cause))?;
        inputs.peer = Some(files);
    }
    if let Some(tls) = &spec.tls {
        let found = Found::read(secrets, "tls.secretName", &tls.secret_name).await?;
        let server_name = tls.server_name.clone().unwrap_or_else(|| names.host());
        verify_client_port(&found.pem("tls.crt")?, &found.pem("tls.key")?, &server_name)
            .map_err(|cause| found.unusable(&cause))?;
        inputs.client_tls =
            Some(ClientTls { server_name, ca: found.required("ca.crt").ok().map(Vec::from) });
    }
    Ok(inputs)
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
                Reason::SecretMissing,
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
                Reason::SecretMissing,
                format!("{} has nothing under the key {key}.", self.subject),
            )
        })
    }

    fn pem(&self, key: &str) -> Result<String, Problem> {
        Ok(String::from_utf8_lossy(self.required(key)?).replace('\u{feff}', ""))
    }

    fn unusable(&self, cause: &str) -> Problem {
        Problem::new(Reason::SecretInvalid, format!("{} cannot be used: {cause}.", self.subject))
    }
}
