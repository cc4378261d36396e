//! A private `redis-server` on loopback, as a store or as a baseline.

use std::{
    fs,
    net::SocketAddr,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use redis::{
    AsyncConnectionConfig, IntoConnectionInfo, aio::MultiplexedConnection, io::tcp::TcpSettings,
};
use tempfile::TempDir;

use super::{PATIENCE, delay, temporary_folder, wait_until};
use crate::{
    bench::{
        args::{Fsync, name},
        dataset::Dataset,
        driver::{median, micros},
        machine, progress,
    },
    local::tethered::Tethered,
};

const PINGS: usize = 51;

pub struct RedisServer {
    pub address: SocketAddr,
    pub process_id: u32,
    pub version: String,
    process: Tethered,
    _folder: TempDir,
}

impl RedisServer {
    /// With no `fsync` it keeps nothing on disk.
    pub async fn start(fsync: Option<Fsync>, primary: Option<SocketAddr>) -> Result<Self> {
        let (folder, address) = (temporary_folder()?, delay::listen()?.local_addr()?);
        let mut settings = format!(
            "--bind 127.0.0.1 --port {} --logfile log --repl-diskless-sync no",
            address.port()
        );
        if let Some(fsync) = fsync {
            // A rewrite that the loading set off would take a core from some runs and not others.
            settings += &format!(
                " --appendonly yes --appendfsync {} --auto-aof-rewrite-percentage 0",
                name(&fsync)
            );
        }
        if let Some(primary) = primary {
            settings += &format!(" --replicaof {} {}", primary.ip(), primary.port());
        }
        let path = folder.path().display().to_string();
        let arguments = ["--dir", &path, "--save", ""].into_iter().chain(settings.split(' '));
        let mut process = Tethered::spawn("redis-server", arguments.map(str::to_owned))?;
        let log = || fs::read_to_string(folder.path().join("log")).unwrap_or_default();
        // Its own log, since whatever answers at the port could be another's server.
        wait_until("redis-server to start", async || {
            ensure!(!process.has_ended(), "redis-server has ended at its start. {}", log());
            Ok(log().contains("Ready to accept connections"))
        })
        .await?;
        let process_id = info(address, "process_id").await?.parse()?;
        let version = info(address, "redis_version").await?;
        Ok(Self { address, process_id, version, process, _folder: folder })
    }

    /// A number from `INFO`.
    pub async fn figure(&self, name: &str) -> Result<u64> {
        Ok(info(self.address, name).await?.parse()?)
    }

    pub async fn load(&self, dataset: &Dataset) -> Result<()> {
        let mut connection = connect(self.address).await?;
        let bar = progress::bar("loading keys into Redis", dataset.keys.into());
        for batch in dataset.batches(dataset.keys) {
            let mut command = redis::cmd("MSET");
            for index in batch.clone() {
                command.arg(dataset.key(index).as_ref()).arg(&dataset.value[..]);
            }
            command.exec_async(&mut connection).await.context("cannot load the keys into Redis")?;
            bar.inc(batch.len() as u64);
        }
        Ok(())
    }

    pub async fn stop(self) {
        self.process.stop().await;
    }
}

/// For Redis, or for a node's Redis port.
pub fn client(address: SocketAddr) -> Result<redis::Client> {
    let target = format!("redis://{address}").into_connection_info()?;
    Ok(redis::Client::open(target.set_tcp_settings(TcpSettings::default().set_nodelay(true)))?)
}

pub async fn connect(address: SocketAddr) -> Result<MultiplexedConnection> {
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(Some(PATIENCE))
        .set_response_timeout(Some(PATIENCE))
        .set_pipeline_buffer_size(u16::MAX.into());
    let connection = client(address)?.get_multiplexed_async_connection_with_config(&config).await;
    connection.with_context(|| format!("cannot connect to {address}"))
}

pub async fn get(
    connection: &MultiplexedConnection,
    key: impl AsRef<[u8]>,
) -> Result<Option<Vec<u8>>> {
    Ok(redis::cmd("GET").arg(key.as_ref()).query_async(&mut connection.clone()).await?)
}

pub async fn set(
    connection: &MultiplexedConnection,
    key: impl AsRef<[u8]>,
    value: &[u8],
) -> Result<()> {
    Ok(redis::cmd("SET").arg(key.as_ref()).arg(value).exec_async(&mut connection.clone()).await?)
}

/// The median time of a `PING`.
pub async fn round_trip_micros(address: SocketAddr) -> Result<f64> {
    let (mut connection, mut times) = (connect(address).await?, Vec::<Duration>::new());
    for _ in 0..PINGS {
        let start = Instant::now();
        redis::cmd("PING").exec_async(&mut connection).await?;
        times.push(start.elapsed());
    }
    Ok(median(times.into_iter().map(micros)))
}

async fn info(address: SocketAddr, name: &str) -> Result<String> {
    let info: String = redis::cmd("INFO").query_async(&mut connect(address).await?).await?;
    Ok(machine::field(&info, name).with_context(|| format!("Redis's INFO has no {name}"))?.into())
}
