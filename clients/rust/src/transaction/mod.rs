//! Transactional causal consistency.

mod buffer;
mod context;

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use causalmesh_proto::v1::{GetManyRequest, Snapshot as SnapshotUse, call::Request};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use tokio::sync::OnceCell;

use self::buffer::Buffer;
use crate::{
    Bytes, Error, Result, Routing, Session, Write, limits::check_entries, session::values,
    write::owned,
};

/// The longest pause before each new run of [`Session::transact`], in milliseconds. Together they
/// let a write reach a node that the ring has left out.
const PAUSES: [u64; 4] = [0, 10, 100, 1000];

/// Reads from one snapshot, on any nodes, and writes that readers see whole or not at all.
///
/// Writes wait in the transaction, which reads them back, until [`Transaction::commit`]. Dropping it
/// discards them. Nothing is locked and no conflict is detected: of two transactions that change
/// one key, both commit and the later wins. Clones are the same branch.
#[derive(Clone)]
pub struct Transaction {
    /// It has seen the snapshot, so a write with its tokens comes after all that was read.
    session: Session,
    snapshot: Arc<Snapshot>,
    /// `None` once committed.
    buffer: Arc<Mutex<Option<Buffer>>>,
}

/// What all branches in this process share.
#[derive(Default)]
struct Snapshot {
    token: OnceCell<String>,
    expired: AtomicBool,
}

impl Session {
    /// Starts a transaction. Its snapshot is taken at its first read, fork or export, and holds all
    /// that the session has seen by then.
    pub fn begin(&self) -> Transaction {
        Transaction::new(self.clone(), Arc::default(), Buffer::default())
    }

    /// Goes on with the transaction of [`Transaction::export`]. Its reads keep their snapshot. A commit
    /// comes after all that this session has seen, and the session sees it.
    pub fn resume_transaction(&self, context: &str) -> Result<Transaction> {
        let (token, buffer) = context::decode(context)?;
        self.join_token(&token)?;
        let snapshot = Snapshot { token: token.into(), expired: false.into() };
        Ok(Transaction::new(self.clone(), Arc::new(snapshot), buffer))
    }

    /// Runs `body` in a transaction and commits it, unless `body` has. If `body` fails after its
    /// snapshot has expired, it runs again on a new one, five times at most.
    pub async fn transact<T, E, F>(&self, mut body: impl FnMut(Transaction) -> F) -> Result<T, E>
    where
        F: Future<Output = Result<T, E>>,
        E: From<Error>,
    {
        let mut pauses = PAUSES.into_iter();
        loop {
            let transaction = self.begin();
            let pause = match body(transaction.clone()).await {
                ended if transaction.buffer.lock().is_none() => return ended,
                Ok(result) => return Ok(transaction.commit().await.map(|()| result)?),
                Err(error) if transaction.snapshot.expired.load(Relaxed) => {
                    pauses.next().ok_or(error)?
                }
                Err(error) => return Err(error),
            };
            let pause = rand::random_range(pause / 2..=pause);
            tokio::time::sleep(Duration::from_millis(pause)).await;
        }
    }
}

impl Transaction {
    fn new(session: Session, snapshot: Arc<Snapshot>, buffer: Buffer) -> Self {
        Self { session, snapshot, buffer: Arc::new(Mutex::new(Some(buffer))) }
    }

    /// Reads a key.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        Ok(self.get_many([key]).await?.pop().flatten())
    }

    /// Reads keys, and returns their values in the same order.
    pub async fn get_many(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Option<Bytes>>> {
        let mut unwritten: Vec<_> = keys.into_iter().map(owned).collect();
        let own: Vec<_> = {
            let buffer = self.buffer()?;
            let own = unwritten
                .iter()
                .map(|key| buffer.get(key).map(|entry| entry.value.clone()))
                .collect();
            unwritten.retain(|key| buffer.get(key).is_none());
            own
        };
        let mut read =
            if unwritten.is_empty() { Vec::new() } else { self.read(unwritten).await?.1 }
                .into_iter();
        Ok(own.into_iter().map(|own| own.or_else(|| read.next()).flatten()).collect())
    }

    /// Sets a key, with no expiry.
    pub fn set(&self, key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> Result<()> {
        self.put(Write::set(key, value))
    }

    /// Sets a key that expires `ttl` after the commit.
    pub fn set_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl Into<Bytes>,
        ttl: Duration,
    ) -> Result<()> {
        self.put(Write::set_with_ttl(key, value, ttl))
    }

    /// Deletes a key.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.put(Write::delete(key))
    }

    /// A branch with the same snapshot and a copy of the writes so far.
    pub async fn fork(&self) -> Result<Self> {
        self.read(Vec::new()).await?;
        Ok(Self::new(self.session.clone(), self.snapshot.clone(), self.buffer()?.share()))
    }

    /// Takes the writes of another branch, which wins a key that both have changed. A key that it
    /// only inherited changes nothing.
    pub fn join(&self, branch: &Self) -> Result<()> {
        let token = self.snapshot.token.get();
        if token.is_none() || token != branch.snapshot.token.get() {
            let message = "the branches have different snapshots: join only forks and exports of one transaction";
            return Err(Error::SnapshotMismatch(message.into()));
        }
        let theirs = branch.buffer()?.share();
        self.buffer()?.merge(theirs);
        Ok(())
    }

    /// The branch as URL-safe text, for [`Session::resume_transaction`] in any process and language.
    /// The text holds the writes unsealed: keep it among your own services.
    pub async fn export(&self) -> Result<String> {
        let (token, _) = self.read(Vec::new()).await?;
        let shared = self.buffer()?.share();
        context::encode(token, shared)
    }

    /// Sends the writes as one, which the transaction's session then sees. Commit one branch only,
    /// after joining the others. Whatever the result, this branch is over.
    pub async fn commit(self) -> Result<()> {
        let buffer = self.buffer.lock().take().ok_or_else(committed)?;
        self.session.write_entries(buffer.writes()).await
    }

    /// Tells [`Session::transact`] that a branch in another process met [`Error::SnapshotExpired`],
    /// so that the body runs again when it fails.
    pub fn mark_expired(&self) {
        self.snapshot.expired.store(true, Relaxed);
    }

    /// The session that sees the commit.
    pub fn session(&self) -> &Session {
        &self.session
    }

    /// A handle on the same branch that routes its calls this way.
    #[must_use]
    pub fn with_routing(&self, routing: Routing) -> Self {
        self.through(self.session.with_routing(routing))
    }

    /// Short for [`Routing::Slot`].
    #[must_use]
    pub fn pinned(&self, slot: u32) -> Self {
        self.with_routing(Routing::Slot(slot))
    }

    /// A handle on the same branch with another [timeout](crate::Builder::timeout).
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        self.through(self.session.with_timeout(timeout))
    }

    fn through(&self, session: Session) -> Self {
        Self { session, snapshot: self.snapshot.clone(), buffer: self.buffer.clone() }
    }

    fn buffer(&self) -> Result<MappedMutexGuard<'_, Buffer>> {
        MutexGuard::try_map(self.buffer.lock(), Option::as_mut).map_err(|_| committed())
    }

    fn put(&self, write: Write) -> Result<()> {
        let entry = write.into_entry()?;
        check_entries(std::slice::from_ref(&entry))?;
        self.buffer()?.put(entry);
        Ok(())
    }

    /// Reads keys from the snapshot, taking it in the same call if there is none, and names it.
    async fn read(&self, mut keys: Vec<Bytes>) -> Result<(&str, Vec<Option<Bytes>>)> {
        let mut found = Vec::new();
        let begin = async {
            let token;
            (token, found) = self.take_snapshot(std::mem::take(&mut keys)).await?;
            Ok::<_, Error>(token)
        };
        let token = self.snapshot.token.get_or_try_init(|| begin).await?;
        if keys.is_empty() {
            return Ok((token, found));
        }
        let read = self.session.read_snapshot(token, keys.clone()).await;
        if matches!(read, Err(Error::SnapshotExpired(_))) {
            self.mark_expired();
            // The session learns of the newer versions, so that its next snapshot holds them even if
            // the node that takes it is behind. Failing at that only costs another run.
            drop(Box::pin(self.session.get_many(keys)).await);
        }
        Ok((token, read?))
    }

    async fn take_snapshot(&self, keys: Vec<Bytes>) -> Result<(String, Vec<Option<Bytes>>)> {
        let count = keys.len();
        let request = |tokens| {
            Request::GetMany(GetManyRequest { tokens, keys, snapshot: SnapshotUse::Begin.into() })
        };
        let read = |response| {
            values(response, count).map(|(token, values)| (token.clone(), (token, values)))
        };
        self.session.call(request, read).await
    }
}

fn committed() -> Error {
    Error::InvalidRequest("the transaction is over: begin another".into())
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").field("session", &self.session).finish_non_exhaustive()
    }
}
