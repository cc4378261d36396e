//! What the stores across a network share: connections that replace themselves, time-outs, the
//! order of appends, and TLS.

mod appender;
mod lane;
mod source;
pub(crate) mod tls;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use causalmesh_protocol::{
    Claim, Clock, Found, Heads, Identity, LogPage, Outcome, Proposal, Slot, StoreId,
};
use futures::future::BoxFuture;

pub(crate) use self::appender::MAX_IN_FLIGHT;
use self::{appender::Appender, lane::Lane, source::Source};
use crate::{
    KeyPage, Opened, Retention, Store, StoreConfig, StoreError, Trimmed, identity::Opening,
    log::Batch, url::StoreUrl,
};

pub(crate) enum Failure {
    Store(StoreError),
    /// The server refused the password, and may take another.
    Login(String),
    /// The server has forgotten our scripts and ran nothing. A new connection loads them again.
    ScriptsLost,
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

impl From<Failure> for StoreError {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Store(error) => error,
            Failure::Login(message) => Self::Config(message),
            Failure::ScriptsLost => Self::Unavailable("it keeps forgetting its scripts".into()),
        }
    }
}

impl Failure {
    /// Whether a new connection might do better: it may reach another server, or log in anew.
    fn spoils_connection(&self) -> bool {
        matches!(
            self,
            Self::ScriptsLost
                | Self::Login(_)
                | Self::Store(StoreError::Unavailable(_) | StoreError::Config(_))
        )
    }
}

/// One pipelined connection to a server, closed when dropped. Its calls are those of [`Store`].
#[async_trait]
pub(crate) trait Connection: Sized + Send + Sync + 'static {
    /// Where and how to connect.
    type Target: Send + Sync;

    /// May read files.
    fn target(url: StoreUrl, config: &StoreConfig) -> Result<Self::Target, StoreError>;
    async fn establish(target: &Self::Target, password: Option<&[u8]>) -> Result<Self, Failure>;
    fn is_closed(&self) -> bool;

    async fn exists(&self) -> Result<bool, Failure>;
    async fn open(&self, opening: &Opening) -> Result<Opened, Failure>;
    /// Returns the claim's number.
    async fn claim(&self, id: StoreId, slot: Slot, holder: u64) -> Result<(u64, Heads), Failure>;
    /// Takes its place in the connection's order when it is first polled.
    async fn append(&self, batch: &Batch) -> Result<Vec<Outcome>, Failure>;
    async fn read(&self, id: StoreId, keys: &[Bytes], max_bytes: usize) -> Result<Found, Failure>;
    async fn read_log(
        &self,
        id: StoreId,
        after: &Clock,
        max_bytes: usize,
    ) -> Result<LogPage, Failure>;
    async fn poll(&self, id: StoreId, cluster: &str) -> Result<Heads, Failure>;
    async fn trim(&self, id: StoreId, retention: &Retention) -> Result<Trimmed, Failure>;
    async fn scan(&self, cursor: u64, count: usize) -> Result<KeyPage, Failure>;
}

/// Has three connections, so that large appends and large reads delay neither each other nor a poll.
pub(crate) struct RemoteStore<C> {
    source: Arc<Source>,
    appender: Appender,
    reads: Lane<C>,
    control: Lane<C>,
}

impl<C: Connection> RemoteStore<C> {
    pub fn start(config: StoreConfig) -> Result<Self, StoreError> {
        let source = Arc::new(Source::new::<C>(config)?);
        let lane = || Lane::<C>::new(Arc::clone(&source));
        Ok(Self { appender: Appender::start(lane()), reads: lane(), control: lane(), source })
    }
}

#[async_trait]
impl<C: Connection> Store for RemoteStore<C> {
    fn describe(&self) -> String {
        self.source.describe()
    }

    async fn exists(&self) -> Result<bool, StoreError> {
        self.control.call(|server| async move { server.exists().await }).await
    }

    async fn open(&self, cluster: Option<&str>) -> Result<Opened, StoreError> {
        let opening = &Opening::open(cluster);
        self.control.call(|server| async move { server.open(opening).await }).await
    }

    async fn renew(&self, from: StoreId, generation: u64) -> Result<Identity, StoreError> {
        let opening = &Opening::renew(from, generation);
        Ok(self.control.call(|server| async move { server.open(opening).await }).await?.identity)
    }

    async fn claim(
        &self,
        id: StoreId,
        slot: Slot,
        holder: u64,
    ) -> Result<(Claim, Heads), StoreError> {
        let (number, heads) =
            self.control.call(|server| async move { server.claim(id, slot, holder).await }).await?;
        Ok((Claim { slot, number, holder }, heads))
    }

    fn append(
        &self,
        id: StoreId,
        claim: Claim,
        proposals: Arc<[Proposal]>,
    ) -> BoxFuture<'static, Result<Vec<Outcome>, StoreError>> {
        self.appender.append(id, claim, proposals)
    }

    async fn read(
        &self,
        id: StoreId,
        keys: &[Bytes],
        max_bytes: usize,
    ) -> Result<Found, StoreError> {
        self.reads.call(|server| async move { server.read(id, keys, max_bytes).await }).await
    }

    async fn read_log(
        &self,
        id: StoreId,
        after: &Clock,
        max_bytes: usize,
    ) -> Result<LogPage, StoreError> {
        self.reads.call(|server| async move { server.read_log(id, after, max_bytes).await }).await
    }

    async fn poll(&self, id: StoreId, cluster: &str) -> Result<Heads, StoreError> {
        self.control.call(|server| async move { server.poll(id, cluster).await }).await
    }

    async fn trim(&self, id: StoreId, retention: &Retention) -> Result<Trimmed, StoreError> {
        self.control.call(|server| async move { server.trim(id, retention).await }).await
    }

    async fn scan(&self, cursor: u64, count: usize) -> Result<KeyPage, StoreError> {
        self.reads.call(|server| async move { server.scan(cursor, count).await }).await
    }
}
