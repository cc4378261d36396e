//! From an address to a connection that a node has admitted.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use causalmesh_proto::v1::{StatusRequest, StatusResponse, cache_client::CacheClient};
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint};

use crate::{
    Error, Result,
    address::Address,
    error::root_cause,
    password::{Credential, Passwords},
};

/// Shared by all IP addresses of a name.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// Calls leave a silent node much sooner. These only end its connection, and with it the writes
/// that still wait there, so they allow for a long pause.
const PING_INTERVAL: Duration = Duration::from_secs(5);
const PING_TIMEOUT: Duration = Duration::from_secs(10);
const WINDOW_BYTES: u32 = 16 << 20;
const FRAME_BYTES: u32 = 1 << 20;

pub(crate) struct Tls {
    pub ca_file: Option<PathBuf>,
    pub server_name: Option<String>,
}

pub(crate) struct Dialer {
    /// Never empty.
    pub seeds: Vec<Address>,
    pub tls: Option<Tls>,
    pub passwords: Passwords,
}

pub(crate) struct Connection {
    pub address: Address,
    pub channel: Channel,
    /// What the node accepted.
    pub credential: Credential,
    pub status: StatusResponse,
}

impl Dialer {
    /// The caller bounds the wait.
    pub async fn dial(self: &Arc<Self>, address: &Address) -> Result<Connection> {
        let (dialer, target) = (self.clone(), address.clone());
        let from_files = tokio::task::spawn_blocking(move || {
            (dialer.endpoint(&target), dialer.passwords.candidates())
        });
        let (endpoint, credentials) =
            from_files.await.map_err(|error| unreachable_at(address, &error))?;
        let channel = endpoint?.connect().await.map_err(|error| unreachable_at(address, &error))?;
        for credential in credentials {
            match CacheClient::new(channel.clone())
                .status(credential.request(StatusRequest {}))
                .await
            {
                Ok(status) => {
                    return Ok(Connection {
                        address: address.clone(),
                        channel,
                        credential,
                        status: status.into_inner(),
                    });
                }
                Err(status) => match Error::from_status(&status) {
                    Some(Error::Unauthenticated(_)) => {}
                    Some(error) => return Err(error),
                    None => {
                        return Err(Error::Unavailable(format!(
                            "{address} did not answer as a CausalMesh node ({}): \
                             check that it is the gRPC port, and whether it wants TLS",
                            root_cause(&status)
                        )));
                    }
                },
            }
        }
        Err(Error::Unauthenticated(format!(
            "the password for {address} is missing or wrong: set CAUSALMESH_PASSWORD or CAUSALMESH_PASSWORD_FILE"
        )))
    }

    /// Reads the CA file, so that a renewed one counts from the next connection on.
    pub fn endpoint(&self, address: &Address) -> Result<Endpoint> {
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        let endpoint = Endpoint::from_shared(format!("{scheme}://{address}"))
            .map_err(|error| {
                Error::Config(format!("{address} is not an address: {}", root_cause(&error)))
            })?
            .connect_timeout(CONNECT_TIMEOUT)
            .tcp_nodelay(true)
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES)
            .max_frame_size(FRAME_BYTES)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT);
        let Some(tls) = &self.tls else { return Ok(endpoint) };
        // Members are listed by IP address, while their certificate names the service.
        let seed = if self.seeds.contains(address) { address } else { &self.seeds[0] };
        let name = tls.server_name.as_ref().unwrap_or(&seed.host);
        let config = match &tls.ca_file {
            Some(path) => ClientTlsConfig::new().ca_certificate(read_certificates(path)?),
            None => ClientTlsConfig::new().with_native_roots(),
        };
        endpoint.tls_config(config.domain_name(name)).map_err(|error| {
            Error::Config(format!(
                "cannot set up TLS for {name:?} ({}): check the name and the CA file",
                root_cause(&error)
            ))
        })
    }
}

fn read_certificates(path: &Path) -> Result<Certificate> {
    let pem =
        causalmesh_input::read_text(path).map_err(|error| Error::Config(error.to_string()))?;
    if !pem.contains("-----BEGIN CERTIFICATE-----") {
        return Err(Error::Config(format!(
            "{} holds no PEM certificate: give the CA's ca.crt",
            path.display()
        )));
    }
    Ok(Certificate::from_pem(pem))
}

pub(crate) fn unreachable_at(
    address: &Address,
    error: &(dyn std::error::Error + 'static),
) -> Error {
    Error::Unavailable(format!("cannot connect to {address}: {}", root_cause(error)))
}

pub(crate) fn silent_at(address: &Address, wait: Duration) -> Error {
    Error::Unavailable(format!("{address} did not answer within {wait:?}"))
}
