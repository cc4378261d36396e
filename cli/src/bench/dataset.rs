//! The benchmark's keys. Their prefix is random, so they are nobody else's.

use std::{
    ops::Range,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use causalmesh_client::{Bytes, Client, Error, Session, Write};
use futures::{StreamExt, TryStreamExt, stream};

use super::progress;

const BATCH_KEYS: usize = 1000;
const BATCH_BYTES: usize = 1 << 20;
const BATCHES_AT_ONCE: usize = 4;
/// Loading is not measured, so it may as well outlast a slow store.
const BATCH_TIMEOUT: Duration = Duration::from_secs(60);
const PREFIX_LEN: usize = "causalmesh-bench:01234567:".len();
const KEY_LEN: usize = PREFIX_LEN + 8;

pub struct Dataset {
    pub keys: u32,
    pub value: Bytes,
    prefix: String,
    /// No key from this index on has been written.
    loaded: AtomicU32,
}

impl Dataset {
    pub fn new(keys: u32, value_size: usize) -> Self {
        let prefix = format!("causalmesh-bench:{:08x}:", rand::random::<u32>());
        Self { keys, value: vec![b'v'; value_size].into(), prefix, loaded: AtomicU32::new(0) }
    }

    pub fn prefix(&self) -> &str {
        &self.prefix
    }

    pub fn is_in_store(&self) -> bool {
        self.loaded.load(Relaxed) > 0
    }

    /// The prefix, then the index in hexadecimal.
    pub fn key(&self, index: u32) -> [u8; KEY_LEN] {
        let mut key = [0; KEY_LEN];
        key[..PREFIX_LEN].copy_from_slice(self.prefix.as_bytes());
        for (place, digit) in key[PREFIX_LEN..].iter_mut().rev().enumerate() {
            *digit = b"0123456789abcdef"[(index >> (4 * place) & 15) as usize];
        }
        key
    }

    /// Writes every key, and waits until new sessions find them on every node.
    pub async fn load(&self, client: &Client) -> Result<()> {
        let session = client.session();
        let write = async |session: &Session, batch: Range<u32>| {
            self.loaded.fetch_max(batch.end, Relaxed);
            let indices = batch.filter(|&index| index != 0);
            session.set_many(indices.map(|index| (self.key(index), self.value.clone()))).await
        };
        self.in_batches("loading keys", &session, self.keys, write)
            .await
            .context("cannot load the keys")?;
        // The first key goes last: whoever sees it sees them all.
        session.with_timeout(BATCH_TIMEOUT).set(self.key(0), self.value.clone()).await?;
        let start = Instant::now();
        for slot in client.reachable_slots() {
            while client.pinned(slot).session().get(self.key(0)).await?.is_none() {
                ensure!(
                    start.elapsed() < BATCH_TIMEOUT,
                    "node {slot} does not show the loaded keys"
                );
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        }
        Ok(())
    }

    /// Reads every key on every node, the most popular last.
    pub async fn warm(&self, client: &Client) -> Result<()> {
        for slot in client.reachable_slots() {
            let read = async |session: &Session, batch: Range<u32>| {
                session.get_many(batch.map(|index| self.key(self.keys - 1 - index))).await.map(drop)
            };
            let (label, session) = (format!("warming node {slot}"), client.pinned(slot).session());
            self.in_batches(&label, &session, self.keys, read)
                .await
                .context("cannot warm the caches")?;
        }
        Ok(())
    }

    pub async fn remove(&self, client: &Client) -> Result<()> {
        let delete = async |session: &Session, batch: Range<u32>| {
            session.write(batch.map(|index| Write::delete(self.key(index)))).await
        };
        Ok(self
            .in_batches("removing keys", &client.session(), self.loaded.load(Relaxed), delete)
            .await?)
    }

    async fn in_batches(
        &self,
        label: &str,
        session: &Session,
        count: u32,
        call: impl AsyncFn(&Session, Range<u32>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let size = (BATCH_BYTES / (KEY_LEN + self.value.len())).clamp(1, BATCH_KEYS);
        let (bar, session) =
            (progress::bar(label, count.into()), session.with_timeout(BATCH_TIMEOUT));
        let batches = (0..count)
            .step_by(size)
            .map(|first| first..count.min(first.saturating_add(size as u32)));
        let run = async |batch: Range<u32>| {
            call(&session, batch.clone()).await.map(|()| bar.inc(batch.len() as u64))
        };
        stream::iter(batches).map(&run).buffer_unordered(BATCHES_AT_ONCE).try_collect().await
    }
}
