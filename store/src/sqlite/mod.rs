//! The store in a SQLite file, which several processes may share.

mod append;
mod file;
mod read;
mod state;
mod trim;
mod worker;

use std::{path::PathBuf, sync::Arc};

use async_trait::async_trait;
use bytes::Bytes;
use causalmesh_protocol::{
    Claim, Clock, Found, Heads, Identity, LogPage, Outcome, Proposal, Slot, StoreId,
};
use futures::future::BoxFuture;

use self::{file::Access, worker::Worker};
use crate::{
    KeyPage, Opened, Retention, Store, StoreError, Trimmed, identity::Opening, log::Batch,
};

/// Has two threads, so that reads do not wait for a commit.
pub(crate) struct SqliteStore {
    path: PathBuf,
    writer: Worker,
    reader: Worker,
}

impl SqliteStore {
    pub fn start(path: PathBuf) -> Result<Self, StoreError> {
        let start = |name: &str| Worker::start(name, path.clone());
        Ok(Self { writer: start("sqlite-writer")?, reader: start("sqlite-reader")?, path })
    }

    async fn identify(&self, opening: Opening) -> Result<Opened, StoreError> {
        self.writer.call(Access::Create, move |db| state::open(db, &opening)).await
    }
}

#[async_trait]
impl Store for SqliteStore {
    fn describe(&self) -> String {
        format!("sqlite:{}", self.path.display())
    }

    async fn exists(&self) -> Result<bool, StoreError> {
        Ok(self.path.exists())
    }

    async fn open(&self, cluster: Option<&str>) -> Result<Opened, StoreError> {
        self.identify(Opening::open(cluster)).await
    }

    async fn renew(&self, from: StoreId, generation: u64) -> Result<Identity, StoreError> {
        Ok(self.identify(Opening::renew(from, generation)).await?.identity)
    }

    async fn claim(
        &self,
        id: StoreId,
        slot: Slot,
        holder: u64,
    ) -> Result<(Claim, Heads), StoreError> {
        self.writer.call(Access::Write, move |db| state::claim(db, id, slot, holder)).await
    }

    fn append(
        &self,
        id: StoreId,
        claim: Claim,
        proposals: Arc<[Proposal]>,
    ) -> BoxFuture<'static, Result<Vec<Outcome>, StoreError>> {
        self.writer.call(Access::Write, move |db| {
            Batch::new(id, claim, Arc::clone(&proposals))?
                .map_or(Ok(Vec::new()), |batch| append::append(db, &batch))
        })
    }

    async fn read(
        &self,
        id: StoreId,
        keys: &[Bytes],
        max_bytes: usize,
    ) -> Result<Found, StoreError> {
        let keys = keys.to_vec();
        self.reader.call(Access::Read, move |db| read::read(db, id, &keys, max_bytes)).await
    }

    async fn read_log(
        &self,
        id: StoreId,
        after: &Clock,
        max_bytes: usize,
    ) -> Result<LogPage, StoreError> {
        let after = after.clone();
        self.reader.call(Access::Read, move |db| read::read_log(db, id, &after, max_bytes)).await
    }

    async fn poll(&self, id: StoreId, cluster: &str) -> Result<Heads, StoreError> {
        let cluster = cluster.to_owned();
        self.writer.call(Access::Write, move |db| state::poll(db, id, &cluster)).await
    }

    async fn trim(&self, id: StoreId, retention: &Retention) -> Result<Trimmed, StoreError> {
        let retention = *retention;
        self.writer.call(Access::Write, move |db| trim::trim(db, id, &retention)).await
    }

    async fn scan(&self, cursor: u64, count: usize) -> Result<KeyPage, StoreError> {
        match self.reader.call(Access::Read, move |db| read::scan(db, cursor, count)).await {
            // There is no file.
            Err(StoreError::IdentityChanged) => Ok(KeyPage::default()),
            result => result,
        }
    }
}
