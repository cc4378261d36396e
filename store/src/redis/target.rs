//! From a Redis URL to a connection that is logged in.

use std::sync::Arc;

use redis::{AsyncConnectionConfig, RedisConnectionInfo, aio::MultiplexedConnection};
use rustls::pki_types::ServerName;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};
use tokio_rustls::TlsConnector;
use tokio_util::task::AbortOnDropHandle;

use super::fitness;
use crate::{
    StoreConfig, StoreError,
    remote::{
        Failure, MAX_IN_FLIGHT,
        tls::{self, Verify},
    },
    url::{Backend, StoreUrl, bad_url},
};

const DEFAULT_PORT: u16 = 6379;

pub(crate) struct Target {
    host: ServerName<'static>,
    port: u16,
    tls: Option<TlsConnector>,
    user: Option<String>,
    database: u32,
    pub(super) prefix: String,
}

/// The handle for requests, and the task that owns the socket.
type Link = (MultiplexedConnection, AbortOnDropHandle<()>);

impl Target {
    pub(super) fn new(mut url: StoreUrl, config: &StoreConfig) -> Result<Self, StoreError> {
        let Backend::Redis { tls } = url.backend else {
            return Err(bad_url(
                "no longer names a Redis: restart the node to change the kind of store",
            ));
        };
        let prefix = url.take_option("prefix").unwrap_or_default();
        if let Some((name, _)) = url.options.first() {
            return Err(bad_url(format!(
                "has the unknown option {name:?}: Redis takes only prefix"
            )));
        }
        let (host, port) = match url.hosts.rsplit_once(':').filter(|(_, port)| !port.ends_with(']'))
        {
            Some((host, port)) => {
                (host, port.parse().map_err(|_| bad_url("has a port that is not 0 to 65535"))?)
            }
            None => (url.hosts.as_str(), DEFAULT_PORT),
        };
        let host = ServerName::try_from(host.trim_matches(['[', ']']).to_owned())
            .map_err(|_| bad_url("must name one host, as in redis://HOST:6379"))?;
        let database = if url.path.is_empty() { Ok(0) } else { url.path.parse() };
        let database = database.map_err(|_| {
            bad_url("has a path that is not a database number, as in redis://HOST/2")
        })?;
        if !tls && config.ca_file.is_some() {
            return Err(bad_url("asks for no TLS, but a CA file is given: use rediss://"));
        }
        let tls = tls
            .then(|| tls::client_config(Verify::IssuerAndName, config.ca_file.as_deref()))
            .transpose()?;
        Ok(Self {
            host,
            port,
            tls: tls.map(|tls| Arc::new(tls).into()),
            user: url.user,
            database,
            prefix,
        })
    }

    pub(super) async fn connect(&self, password: Option<&[u8]>) -> Result<Link, Failure> {
        let host = self.host.to_str();
        let unreachable = |error: std::io::Error| {
            tls::refusal(&error).unwrap_or_else(|| {
                StoreError::Unavailable(format!(
                    "cannot connect to {host}, port {}: {error}",
                    self.port
                ))
            })
        };
        let socket = TcpStream::connect((&*host, self.port)).await.map_err(unreachable)?;
        socket.set_nodelay(true).map_err(unreachable)?;
        let (mut server, driver) = match &self.tls {
            Some(tls) => {
                drive(tls.connect(self.host.clone(), socket).await.map_err(unreachable)?).await?
            }
            None => drive(socket).await?,
        };
        match self.greet(&mut server, password).await {
            Err(Failure::Store(StoreError::Unavailable(cause))) if self.tls.is_none() => {
                Err(StoreError::Unavailable(format!(
                    "{cause} (if the server needs TLS, use rediss://)"
                ))
                .into())
            }
            result => result.map(|()| (server, driver)),
        }
    }

    async fn greet(
        &self,
        server: &mut MultiplexedConnection,
        password: Option<&[u8]>,
    ) -> Result<(), Failure> {
        if password.is_some() || self.user.is_some() {
            redis::cmd("AUTH")
                .arg(&self.user)
                .arg(password.unwrap_or_default())
                .exec_async(server)
                .await?;
        }
        // After a failover or a restart, the same address may have a server that is unfit.
        fitness::check(server).await?;
        if self.database != 0 {
            redis::cmd("SELECT").arg(self.database).exec_async(server).await?;
        }
        Ok(())
    }
}

async fn drive(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> Result<Link, Failure> {
    let info = RedisConnectionInfo::default().set_skip_set_lib_name();
    let config = AsyncConnectionConfig::new()
        .set_response_timeout(None)
        .set_pipeline_buffer_size(MAX_IN_FLIGHT);
    let (server, driver) = MultiplexedConnection::new_with_config(&info, stream, config).await?;
    Ok((server, AbortOnDropHandle::new(tokio::spawn(driver))))
}
