//! A client's settings.

use std::{env, fmt, path::PathBuf, time::Duration};

use crate::{
    Client, Error, Result, Routing,
    address::Address,
    cluster::{Cluster, Settings},
    dial::{Dialer, Tls},
    password::{PasswordSource, Passwords},
};

/// Where `causalmesh dev` listens.
const DEFAULT_ADDRESS: &str = "127.0.0.1:7400";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

/// How calls travel to a node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Transport {
    /// On one gRPC stream for each node, where all calls that are ready share a message.
    #[default]
    Stream,
    /// As one gRPC call each, which is slower and lets a proxy see each call.
    Unary,
}

/// The settings of a [`Client`].
#[derive(Clone, Default)]
#[must_use]
pub struct Builder {
    addresses: Vec<String>,
    password: PasswordSource,
    tls: bool,
    ca_file: Option<PathBuf>,
    tls_server_name: Option<String>,
    machine: Option<String>,
    timeout: Option<Duration>,
    transport: Transport,
    routing: Routing,
    seeds_only: bool,
}

impl Builder {
    /// Starts from `CAUSALMESH_ADDRESS`, `CAUSALMESH_PASSWORD`, `CAUSALMESH_PASSWORD_FILE` (which
    /// wins), `CAUSALMESH_CA_FILE`, `CAUSALMESH_TLS_SERVER_NAME` and `CAUSALMESH_MACHINE`. An empty
    /// variable counts as unset.
    pub fn from_env() -> Self {
        let variable = |name: &str| {
            env::var_os(format!("CAUSALMESH_{name}")).filter(|value| !value.is_empty())
        };
        let path = |name: &str| variable(name).map(PathBuf::from);
        let text =
            |name: &str| variable(name).map(|value| value.to_string_lossy().trim().to_owned());
        let password = path("PASSWORD_FILE")
            .map(PasswordSource::File)
            .or(text("PASSWORD").map(PasswordSource::Text));
        Self {
            addresses: text("ADDRESS").into_iter().collect(),
            password: password.unwrap_or_default(),
            ca_file: path("CA_FILE"),
            tls_server_name: text("TLS_SERVER_NAME"),
            machine: text("MACHINE"),
            ..Self::default()
        }
    }

    /// Adds a seed, or several separated by commas: `HOST:PORT`, `[IPV6]:PORT`, `http://HOST:PORT`
    /// or, for TLS, `https://HOST:PORT`. One that works is enough. The default is `127.0.0.1:7400`.
    pub fn address(mut self, address: impl Into<String>) -> Self {
        self.addresses.push(address.into());
        self
    }

    /// Replaces the seeds given so far. See [`Builder::address`].
    pub fn addresses(self, addresses: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { addresses: addresses.into_iter().map(Into::into).collect(), ..self }
    }

    /// Presents this password.
    pub fn password(self, password: impl Into<String>) -> Self {
        Self { password: PasswordSource::Text(password.into()), ..self }
    }

    /// Presents the password in this file, trying each line in turn. The file is read again for
    /// every connection and after every refusal, so that a rotation fails no call.
    pub fn password_file(self, path: impl Into<PathBuf>) -> Self {
        Self { password: PasswordSource::File(path.into()), ..self }
    }

    /// Uses TLS, trusting the system's certificate authorities.
    pub fn tls(self) -> Self {
        Self { tls: true, ..self }
    }

    /// Uses TLS, trusting only the PEM certificates in this file, which is read for every connection.
    pub fn ca_file(self, path: impl Into<PathBuf>) -> Self {
        Self { ca_file: Some(path.into()), ..self }
    }

    /// Uses TLS, and expects this name in every node's certificate. By default a seed must have its
    /// own host name, and the other members the first seed's.
    pub fn tls_server_name(self, name: impl Into<String>) -> Self {
        Self { tls_server_name: Some(name.into()), ..self }
    }

    /// Names the Kubernetes node that this program runs on, for [`Routing::Local`].
    pub fn machine(self, name: impl Into<String>) -> Self {
        Self { machine: Some(name.into()), ..self }
    }

    /// Bounds each call, with its retries, and [`Builder::connect`]. The default is 5 s and the most a day.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// Chooses how calls travel.
    pub fn transport(self, transport: Transport) -> Self {
        Self { transport, ..self }
    }

    /// Chooses which node gets each call.
    pub fn routing(self, routing: Routing) -> Self {
        Self { routing, ..self }
    }

    /// With `false`, connects to the seeds alone and not to the members that they list.
    pub fn discovery(self, discovery: bool) -> Self {
        Self { seeds_only: !discovery, ..self }
    }

    /// Makes the client and waits until a node serves it. It fails within a moment if every seed
    /// refuses the connection, the certificate is wrong or the password is.
    pub async fn connect(self) -> Result<Client> {
        let client = self.connect_lazy()?;
        client.cluster().connected(client.timeout()).await?;
        Ok(client)
    }

    /// Makes the client, which connects in the background. Calls wait for a node until their deadline.
    ///
    /// # Panics
    ///
    /// Outside a Tokio runtime.
    pub fn connect_lazy(self) -> Result<Client> {
        let (seeds, tls) = self.seeds()?;
        let tls = tls.then_some(Tls { ca_file: self.ca_file, server_name: self.tls_server_name });
        let dialer = Dialer { seeds, tls, passwords: Passwords::new(self.password)? };
        dialer.endpoint(&dialer.seeds[0])?;
        let settings = Settings {
            transport: self.transport,
            discovery: !self.seeds_only,
            machine: self.machine,
        };
        let client = Client::new(Cluster::start(dialer, settings));
        Ok(client.with_routing(self.routing).with_timeout(self.timeout.unwrap_or(DEFAULT_TIMEOUT)))
    }

    /// The seeds, and whether to use TLS.
    fn seeds(&self) -> Result<(Vec<Address>, bool)> {
        let list = if self.addresses.is_empty() {
            DEFAULT_ADDRESS.to_owned()
        } else {
            self.addresses.join(",")
        };
        // A password may hold a comma, and its first part must not be quoted as a bad address.
        let is_whole = list.contains(['@', '?']);
        let texts = list.trim_end_matches([',', ' ']).split(|c| c == ',' && !is_whole);
        let (seeds, schemes): (Vec<_>, Vec<_>) =
            texts.map(Address::parse).collect::<Result<_>>()?;
        let tls = self.tls
            || self.ca_file.is_some()
            || self.tls_server_name.is_some()
            || schemes.contains(&Some(true));
        if tls && schemes.contains(&Some(false)) {
            return Err(Error::Config(
                "an address asks for plain text while TLS is set up: write https://".into(),
            ));
        }
        Ok((seeds, tls))
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("transport", &self.transport)
            .field("routing", &self.routing)
            .finish_non_exhaustive()
    }
}
