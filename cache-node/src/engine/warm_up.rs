//! Fills an empty cache from the store, while the node serves.

use std::time::{Duration, Instant};

use bytes::Bytes;
use causalmesh_protocol::{Error, ReadMode, Session, Token};
use causalmesh_store::{KeyPage, StoreError};
use futures::{StreamExt, stream::FuturesUnordered};
use tokio::time::sleep;

use super::{DEFAULT_TIMEOUT, Replica};
use crate::metrics::StoreCall;

const KEYS_AT_ONCE: usize = 256;
const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

impl Replica {
    /// Lists keys in the store, outside the causal guarantee.
    pub async fn scan(&self, cursor: u64, count: usize) -> Result<KeyPage, StoreError> {
        self.engine.observe(StoreCall::Scan, self.engine.store.scan(cursor, count)).await
    }

    async fn load(&self, key: Bytes) -> Result<(), Error> {
        let deadline = Self::deadline(self.now(), DEFAULT_TIMEOUT);
        self.read(Session::Token(Token::default()), vec![key], ReadMode::Fresh, deadline)
            .await
            .map(drop)
    }
}

/// Stops at nine tenths of `max_memory`, so that it evicts nothing that clients have read.
pub(super) async fn warm_up(replica: &Replica, max_memory: u64) {
    tracing::info!("warm-up started");
    let (mut cursor, mut keys, mut skipped, mut reported) = (0, 0_u64, 0_u64, Instant::now());
    loop {
        let Ok(page) = replica.scan(cursor, KEYS_AT_ONCE).await else {
            sleep(RETRY_PAUSE).await;
            continue;
        };
        let mut loads: FuturesUnordered<_> =
            page.keys.into_iter().map(|key| replica.load(key)).collect();
        while let Some(loaded) = loads.next().await {
            *(if loaded.is_ok() { &mut keys } else { &mut skipped }) += 1;
        }
        cursor = page.cursor;
        let bytes = replica.report().total_bytes as u64;
        let is_full = bytes >= max_memory / 10 * 9;
        if cursor == 0 || is_full {
            return tracing::info!(keys, skipped, bytes, is_full, "warm-up finished");
        }
        if reported.elapsed() >= PROGRESS_INTERVAL {
            tracing::info!(keys, bytes, "warm-up in progress");
            reported = Instant::now();
        }
    }
}
