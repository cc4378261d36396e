//! The flags that say how to reach a cluster.

use std::{path::PathBuf, time::Duration};

use anyhow::{Result, anyhow};
use causalmesh_client::{Builder, Error};
use causalmesh_input::parse_duration;

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
#[group(skip)]
pub struct Connection {
    /// A node, as HOST:PORT or https://HOST:PORT; several are separated by commas [env: CAUSALMESH_ADDRESS] [default: 127.0.0.1:7400]
    #[arg(short, long)]
    pub address: Option<String>,
    /// A file that holds the password [env: CAUSALMESH_PASSWORD_FILE, or CAUSALMESH_PASSWORD for the password itself]
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// Use TLS, and trust these PEM certificates [env: CAUSALMESH_CA_FILE]
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Use TLS, and expect this name in the certificate [env: CAUSALMESH_TLS_SERVER_NAME]
    #[arg(long, value_name = "NAME")]
    tls_server_name: Option<String>,
    /// How long to wait for a connection, and for each answer
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = parse_wait)]
    pub timeout: Duration,
}

impl Connection {
    /// The flags, over the variables that every client library reads.
    pub fn builder(&self) -> Builder {
        let mut builder = Builder::from_env().timeout(self.timeout);
        if let Some(address) = &self.address {
            builder = builder.addresses([address]);
        }
        if let Some(path) = &self.password_file {
            builder = builder.password_file(path);
        }
        if let Some(path) = &self.ca_file {
            builder = builder.ca_file(path);
        }
        if let Some(name) = &self.tls_server_name {
            builder = builder.tls_server_name(name);
        }
        builder
    }
}

/// Adds the next step to a failure to connect.
pub fn with_advice(error: Error) -> anyhow::Error {
    match error {
        Error::Unavailable(cause) => anyhow!(
            "{cause}\nName a running node with --address, or start one with `causalmesh dev`."
        ),
        error => error.into(),
    }
}

/// A duration that can be waited for.
pub fn parse_wait(text: &str) -> Result<Duration> {
    let wait = parse_duration(text)?;
    anyhow::ensure!(
        !wait.is_zero() && wait <= Duration::from_secs(86_400),
        "give more than zero and at most 24h"
    );
    Ok(wait)
}
