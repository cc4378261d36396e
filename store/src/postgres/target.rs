//! From a PostgreSQL URL to a connection that is logged in.

use std::{error::Error, path::PathBuf, time::Duration};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::time::timeout;
use tokio_postgres::{Client, Config, config::SslMode};
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_util::task::AbortOnDropHandle;

use crate::{
    StoreConfig, StoreError,
    remote::{
        Failure,
        tls::{self, Verify},
    },
    url::{Backend, StoreUrl, bad_url},
};

/// PostgreSQL would cut a longer name short, so that two schemas could become one.
const MAX_NAME_BYTES: usize = 63;
/// For each host, and each address of one, so that one that is silent leaves time to try the next.
const ADDRESS_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Target {
    /// One for each host, in the order in which to try them.
    configs: Vec<Config>,
    tls: MakeRustlsConnect,
    pub(super) schema: String,
}

impl Target {
    pub(super) fn new(mut url: StoreUrl, store: &StoreConfig) -> Result<Self, StoreError> {
        if url.backend != Backend::Postgres {
            return Err(bad_url(
                "no longer names a PostgreSQL: restart the node to change the kind of store",
            ));
        }
        let schema = url.take_option("schema").unwrap_or_else(|| "causalmesh".into());
        if schema.is_empty() || schema.len() > MAX_NAME_BYTES || schema.contains('\0') {
            return Err(bad_url(format!("must have a schema name of 1 to {MAX_NAME_BYTES} bytes")));
        }
        let root_option = url.take_option("sslrootcert");
        let has_ca = store.ca_file.is_some() || root_option.is_some();
        let ca_file = store
            .ca_file
            .clone()
            .or(root_option.filter(|path| path != "system").map(PathBuf::from));
        // As in libpq, a CA makes the lower modes check the issuer.
        let unasked = if has_ca { Verify::Issuer } else { Verify::Nothing };
        let (mode, verify) = match url.take_option("sslmode").as_deref() {
            None if has_ca => (SslMode::Require, Verify::IssuerAndName),
            Some("disable") => (SslMode::Disable, Verify::Nothing),
            None | Some("allow" | "prefer") => (SslMode::Prefer, unasked),
            Some("require") => (SslMode::Require, unasked),
            Some("verify-ca") => (SslMode::Require, Verify::Issuer),
            Some("verify-full") => (SslMode::Require, Verify::IssuerAndName),
            Some(_) => {
                return Err(bad_url(
                    "must have sslmode disable, prefer, require, verify-ca or verify-full",
                ));
            }
        };
        // Anyone can get a certificate from a public authority, so its issuer alone proves nothing.
        let is_public = verify == Verify::Issuer && ca_file.is_none();
        let verify = if is_public { Verify::IssuerAndName } else { verify };

        let encode = |(name, value): &(String, String)| {
            format!("{name}={}", utf8_percent_encode(value, NON_ALPHANUMERIC))
        };
        let options: Vec<String> = url.options.iter().map(encode).collect();
        let config_for = |host: &str| {
            let rest = format!("postgres://{host}/{}?{}", url.path, options.join("&"));
            let mut config: Config = rest.parse().map_err(|error: tokio_postgres::Error| {
                bad_url(format!("is invalid: {}", error.source().unwrap_or(&error)))
            })?;
            if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
                return Err(bad_url("must name a host, as in postgres://USER@HOST/DATABASE"));
            }
            config.ssl_mode(mode);
            if let Some(user) = &url.user {
                config.user(user);
            }
            if config.get_connect_timeout().is_none() {
                config.connect_timeout(ADDRESS_TIMEOUT);
            }
            if config.get_application_name().is_none() {
                config.application_name("causalmesh");
            }
            Ok(config)
        };
        Ok(Self {
            configs: url.hosts.split(',').map(config_for).collect::<Result<_, _>>()?,
            tls: MakeRustlsConnect::new(tls::client_config(verify, ca_file.as_deref())?),
            schema,
        })
    }

    /// Returns the handle for requests, and the task that owns the socket.
    pub(super) async fn connect(
        &self,
        password: Option<&[u8]>,
    ) -> Result<(Client, AbortOnDropHandle<()>), Failure> {
        let (last, earlier) = self.configs.split_last().expect("a split has a part");
        // A host that answers and refuses says more than a later one that is down.
        let mut refusal = None;
        for config in earlier {
            // The library limits only the TCP handshake, which a frozen server's kernel completes.
            let limit = config.get_connect_timeout().copied().unwrap_or(ADDRESS_TIMEOUT);
            match timeout(limit, self.connect_to(config.clone(), password)).await {
                Ok(answer @ (Ok(_) | Err(Failure::Login(_)))) => return answer,
                Ok(Err(Failure::Store(error @ StoreError::Config(_)))) => refusal = Some(error),
                _ => {}
            }
        }
        match (self.connect_to(last.clone(), password).await, refusal) {
            (Err(Failure::Store(StoreError::Unavailable(_))), Some(refusal)) => Err(refusal.into()),
            (answer, _) => answer,
        }
    }

    async fn connect_to(
        &self,
        mut config: Config,
        password: Option<&[u8]>,
    ) -> Result<(Client, AbortOnDropHandle<()>), Failure> {
        if let Some(password) = password {
            config.password(password);
        }
        let (client, driver) = config.connect(self.tls.clone()).await?;
        let driver = tokio::spawn(async move {
            if let Err(error) = driver.await {
                tracing::debug!(%error, "a connection to PostgreSQL ended");
            }
        });
        Ok((client, AbortOnDropHandle::new(driver)))
    }
}
