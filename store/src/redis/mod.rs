//! The store in one Redis or Valkey primary. Each call is a Lua script.

mod append;
mod encoding;
mod errors;
mod fitness;
mod scripts;
mod target;

use async_trait::async_trait;
use bytes::Bytes;
use causalmesh_protocol::{
    Clock, Found, Heads, LogPage, Outcome, Slot, Stamp, StoreId, Unreadable, Version,
    limits::{MAX_TTL, MAX_VALUE_BYTES, RESERVED_PREFIX},
};
use redis::{Cmd, FromRedisValue, Value, aio::MultiplexedConnection};
use tokio_util::task::AbortOnDropHandle;

use self::{
    encoding::{Record, State},
    scripts::Script,
    target::Target,
};
use crate::{
    KeyPage, LEASE, Opened, Retention, StoreConfig, StoreError, Trimmed,
    error::damaged,
    identity::Opening,
    layout::{MAX_PAGE_ENTRIES, TRIM_STEP, capped, clock_entries, scan_step, stored_version},
    log::{Batch, LogEntry, assemble_page},
    remote::{Connection, Failure},
    url::StoreUrl,
};

pub(crate) struct RedisConnection {
    server: MultiplexedConnection,
    driver: AbortOnDropHandle<()>,
    /// Of users' keys.
    prefix: String,
    /// Of our own keys.
    reserved_prefix: String,
}

impl RedisConnection {
    /// Starts a call of `script`, up to the first of its own arguments.
    fn command<'a>(&self, script: &Script, keys: impl ExactSizeIterator<Item = &'a Bytes>) -> Cmd {
        let mut command = Cmd::with_capacity(16 + 3 * keys.len(), 256 + 128 * keys.len());
        command.arg("EVALSHA").arg(&*script.hash).arg(keys.len());
        let mut prefixed = self.prefix.clone().into_bytes();
        for key in keys {
            prefixed.truncate(self.prefix.len());
            prefixed.extend_from_slice(key);
            command.arg(&prefixed[..]);
        }
        command.arg(&self.reserved_prefix);
        command
    }

    fn keyless(&self, script: &Script) -> Cmd {
        self.command(script, [].iter())
    }

    async fn run<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Failure> {
        Ok(command.query_async(&mut self.server.clone()).await?)
    }
}

#[async_trait]
impl Connection for RedisConnection {
    type Target = Target;

    fn target(url: StoreUrl, config: &StoreConfig) -> Result<Target, StoreError> {
        Target::new(url, config)
    }

    async fn establish(target: &Target, password: Option<&[u8]>) -> Result<Self, Failure> {
        let (server, driver) = target.connect(password).await?;
        let loads = scripts::ALL.map(|script| {
            let mut server = server.clone();
            async move {
                redis::cmd("SCRIPT").arg("LOAD").arg(script.source).exec_async(&mut server).await
            }
        });
        futures::future::try_join_all(loads).await?;
        let prefix = target.prefix.clone();
        Ok(Self { server, driver, reserved_prefix: format!("{prefix}{RESERVED_PREFIX}"), prefix })
    }

    fn is_closed(&self) -> bool {
        self.driver.is_finished()
    }

    async fn exists(&self) -> Result<bool, Failure> {
        self.run(redis::cmd("EXISTS").arg(format!("{}state", self.reserved_prefix))).await
    }

    async fn open(&self, Opening { fresh, replace, cluster }: &Opening) -> Result<Opened, Failure> {
        let warnings = fitness::warnings(&mut self.server.clone()).await?;
        let mut command = self.keyless(&scripts::OPEN);
        command
            .arg(fresh.id.0)
            .arg(fresh.generation)
            .arg(&fresh.token_key[..])
            .arg(replace.map_or(0, |id| id.0));
        let state = State(
            self.run(command.arg(&self.prefix).arg(capped(LEASE.as_micros())).arg(cluster)).await?,
        );
        Ok(Opened { identity: state.identity()?, now: state.number("now")?, warnings })
    }

    async fn claim(&self, id: StoreId, slot: Slot, holder: u64) -> Result<(u64, Heads), Failure> {
        let (number, state) = self
            .run(self.keyless(&scripts::CLAIM).arg(id.0).arg(u64::from(slot)).arg(holder))
            .await?;
        Ok((number, State(state).heads()?))
    }

    async fn append(&self, batch: &Batch) -> Result<Vec<Outcome>, Failure> {
        let items = append::items(batch);
        let mut command = self.command(&scripts::APPEND, items.iter().map(|item| item.key));
        append::add_arguments(&mut command, batch, &items);
        Ok(batch.outcomes(&self.run::<Vec<u8>>(&command).await?)?)
    }

    async fn read(&self, id: StoreId, keys: &[Bytes], max_bytes: usize) -> Result<Found, Failure> {
        let mut command = self.command(&scripts::READ, keys.iter());
        let (state, found): (_, Vec<Value>) =
            self.run(command.arg(id.0).arg(capped(max_bytes)).arg(MAX_VALUE_BYTES)).await?;
        let state = State(state);
        let (horizon, heads) = (state.stamp("horizon")?, state.heads()?);
        let versions = found
            .into_iter()
            .map(|key| found_version(key, horizon, heads.now))
            .collect::<Result<_, _>>()?;
        Ok(Found { versions, heads })
    }

    async fn read_log(
        &self,
        id: StoreId,
        after: &Clock,
        max_bytes: usize,
    ) -> Result<LogPage, Failure> {
        let mut command = self.keyless(&scripts::READ_LOG);
        command.arg(id.0).arg(capped(max_bytes)).arg(MAX_PAGE_ENTRIES);
        command.arg(clock_entries(after).collect::<Vec<_>>());
        let (state, outcomes, payloads): (_, Vec<Vec<u8>>, Vec<Option<Vec<u8>>>) =
            self.run(&command).await?;
        let entry = |(outcomes, payload): (_, Option<_>)| LogEntry {
            outcomes,
            payload: payload.unwrap_or_default(),
        };
        Ok(assemble_page(
            State(state).heads()?,
            after,
            outcomes.into_iter().zip(payloads).map(entry),
            max_bytes,
        )?)
    }

    async fn poll(&self, id: StoreId, cluster: &str) -> Result<Heads, Failure> {
        let mut command = self.keyless(&scripts::POLL);
        Ok(State(self.run(command.arg(id.0).arg(cluster).arg(capped(LEASE.as_micros()))).await?)
            .heads()?)
    }

    async fn trim(&self, id: StoreId, retention: &Retention) -> Result<Trimmed, Failure> {
        let mut command = self.keyless(&scripts::TRIM);
        command.arg(id.0).arg(&retention.as_numbers()[..]).arg(TRIM_STEP);
        let (log_entries, tombstones, more) = self.run(&command).await?;
        Ok(Trimmed { log_entries, tombstones, more })
    }

    async fn scan(&self, cursor: u64, count: usize) -> Result<KeyPage, Failure> {
        // Escaped, no byte of the prefix is a wildcard.
        let pattern: Vec<u8> =
            self.prefix.bytes().flat_map(|byte| [b'\\', byte]).chain([b'*']).collect();
        let mut command = self.keyless(&scripts::SCAN);
        let (cursor, keys): (_, Vec<Vec<u8>>) =
            self.run(command.arg(cursor).arg(&pattern[..]).arg(scan_step(count))).await?;
        let keys = keys.into_iter().map(|key| Bytes::from(key).slice(self.prefix.len()..));
        Ok(KeyPage::of_servable(keys, cursor))
    }
}

/// Decodes what read.lua says of one key.
fn found_version(
    reply: Value,
    horizon: Stamp,
    now: u64,
) -> Result<Result<Version, Unreadable>, StoreError> {
    let reply = reply.into_sequence().ok().and_then(|parts| <[Value; 3]>::try_from(parts).ok());
    let Some([record, value, Value::Int(expiry)]) = reply else {
        return Err(damaged("a key cannot be decoded"));
    };
    let value = match value {
        Value::BulkString(value) => Some(value),
        Value::Nil => None,
        Value::Int(1) => return Ok(Err(Unreadable::WrongType)),
        _ => return Ok(Err(Unreadable::TooLarge)),
    };
    let record = if let Value::BulkString(record) = record {
        Record::decode(&record)?
    } else {
        Record::default()
    };
    // We set no TTL, so one that is there was set after our record.
    let foreign_expiry =
        u64::try_from(expiry).ok().map(|millis| (millis * 1000).min(now + MAX_TTL));
    let expires_at = foreign_expiry.or(record.end.filter(|&end| end > 0));
    Ok(Ok(stored_version(value, expires_at, (record.stamp, record.seq), horizon)))
}
