//! The benchmark's keys.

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
const LONGEST_KEY: usize = "causalmesh-bench:01234567:01234567".len();

pub struct Key {
    bytes: [u8; LONGEST_KEY],
    len: usize,
}

impl AsRef<[u8]> for Key {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// How an index is written after the prefix.
enum Digits {
    EightHexadecimal,
    TwelveDecimal,
}

pub struct Dataset {
    pub keys: u32,
    pub value: Bytes,
    prefix: String,
    digits: Digits,
    /// No key from this index on has been written.
    loaded: AtomicU32,
}

impl Dataset {
    /// The prefix is random, so the keys are nobody else's.
    pub fn new(keys: u32, value_size: usize) -> Self {
        Self {
            keys,
            value: vec![b'v'; value_size].into(),
            prefix: format!("causalmesh-bench:{:08x}:", rand::random::<u32>()),
            digits: Digits::EightHexadecimal,
            loaded: AtomicU32::new(0),
        }
    }

    /// The keys of 16 bytes that `redis-benchmark` reads. Only for a store of our own.
    pub fn with_short_keys(self) -> Self {
        Self { prefix: "key:".into(), digits: Digits::TwelveDecimal, ..self }
    }

    pub fn prefix(&self) -> &str {
        &self.prefix
    }

    pub fn is_in_store(&self) -> bool {
        self.loaded.load(Relaxed) > 0
    }

    pub fn key(&self, index: u32) -> Key {
        let (start, mut bytes) = (self.prefix.len(), [0; LONGEST_KEY]);
        bytes[..start].copy_from_slice(self.prefix.as_bytes());
        let count = match self.digits {
            Digits::EightHexadecimal => write_digits::<16>(&mut bytes[start..start + 8], index),
            Digits::TwelveDecimal => write_digits::<10>(&mut bytes[start..start + 12], index),
        };
        Key { bytes, len: start + count }
    }

    /// An index past the loaded ones. Its key is removed with them.
    pub fn new_index(&self) -> u32 {
        self.loaded.fetch_add(1, Relaxed)
    }

    /// A fast wrong answer must not count.
    pub fn check(&self, value: Option<&[u8]>) -> Result<()> {
        ensure!(value == Some(&self.value[..]), "a key does not hold the value that was loaded");
        Ok(())
    }

    /// Ranges of the indices below `count`, each small enough for one call.
    pub fn batches(&self, count: u32) -> impl Iterator<Item = Range<u32>> + use<> {
        let size = (BATCH_BYTES / (LONGEST_KEY + self.value.len())).clamp(1, BATCH_KEYS);
        (0..count)
            .step_by(size)
            .map(move |first| first..count.min(first.saturating_add(size as u32)))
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
        let (bar, session) =
            (progress::bar(label, count.into()), session.with_timeout(BATCH_TIMEOUT));
        let run = async |batch: Range<u32>| {
            call(&session, batch.clone()).await.map(|()| bar.inc(batch.len() as u64))
        };
        stream::iter(self.batches(count))
            .map(&run)
            .buffer_unordered(BATCHES_AT_ONCE)
            .try_collect()
            .await
    }
}

/// Fills `places` with the number, and returns how many they are.
fn write_digits<const BASE: u32>(places: &mut [u8], mut number: u32) -> usize {
    for place in places.iter_mut().rev() {
        *place = b"0123456789abcdef"[(number % BASE) as usize];
        number /= BASE;
    }
    places.len()
}

#[test]
fn short_keys_are_those_of_redis_benchmark() {
    assert_eq!(Dataset::new(1, 8).with_short_keys().key(9_999_999).as_ref(), b"key:000009999999");
}
