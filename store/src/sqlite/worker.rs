//! A thread that runs the calls that are waiting for it in one transaction.

use std::{
    path::{Path, PathBuf},
    thread,
};

use futures::future::BoxFuture;
use rusqlite::Connection;
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, timeout_at},
};

use super::file::{Access, Database, unavailable};
use crate::{
    StoreError,
    error::{overloaded, timed_out},
    layout::{CALL_TIMEOUT, MAX_QUEUED_CALLS},
};

const MAX_CALLS_IN_TRANSACTION: usize = 256;

pub(super) struct Worker {
    queue: mpsc::Sender<Box<dyn Job>>,
}

trait Job: Send {
    fn access(&self) -> Access;
    fn deadline(&self) -> Instant;
    /// An error spoils the transaction.
    fn run(&mut self, connection: &Connection) -> Result<(), StoreError>;
    /// Answers the caller, given how the transaction ended.
    fn end(self: Box<Self>, committed: Result<(), StoreError>);
}

struct Call<T, F> {
    access: Access,
    deadline: Instant,
    work: F,
    result: Result<T, StoreError>,
    answer: oneshot::Sender<Result<T, StoreError>>,
}

impl<T: Send, F: Fn(&Connection) -> Result<T, StoreError> + Send> Job for Call<T, F> {
    fn access(&self) -> Access {
        self.access
    }

    fn deadline(&self) -> Instant {
        self.deadline
    }

    fn run(&mut self, connection: &Connection) -> Result<(), StoreError> {
        self.result = (self.work)(connection);
        match &self.result {
            Err(
                error @ (StoreError::Unavailable(_)
                | StoreError::Config(_)
                | StoreError::Damaged(_)),
            ) => Err(error.clone()),
            // The other errors are refusals, which come before any change.
            _ => Ok(()),
        }
    }

    fn end(self: Box<Self>, committed: Result<(), StoreError>) {
        // The caller may have stopped waiting.
        let _ = self.answer.send(committed.and(self.result));
    }
}

impl Worker {
    /// The thread ends when this is dropped.
    pub fn start(name: &str, path: PathBuf) -> Result<Self, StoreError> {
        let (queue, mut jobs) = mpsc::channel::<Box<dyn Job>>(MAX_QUEUED_CALLS);
        let serve = move || {
            let (mut database, mut group) = (None, Vec::new());
            while jobs.blocking_recv_many(&mut group, MAX_CALLS_IN_TRANSACTION) > 0 {
                let committed = transact(&path, &mut database, &mut group);
                group.drain(..).for_each(|job| job.end(committed.clone()));
            }
        };
        thread::Builder::new().name(name.into()).spawn(serve).map_err(unavailable)?;
        Ok(Self { queue })
    }

    /// Queues `work` at once. Its result is given when the transaction has committed.
    pub fn call<T: Send + 'static>(
        &self,
        access: Access,
        work: impl Fn(&Connection) -> Result<T, StoreError> + Send + 'static,
    ) -> BoxFuture<'static, Result<T, StoreError>> {
        let deadline = Instant::now() + CALL_TIMEOUT;
        let (answer, answered) = oneshot::channel();
        let call = Call { access, deadline, work, result: Err(timed_out()), answer };
        let queued = self.queue.try_send(Box::new(call)).map_err(|_| overloaded());
        Box::pin(async move {
            queued?;
            timeout_at(deadline, answered)
                .await
                .ok()
                .and_then(Result::ok)
                .unwrap_or_else(|| Err(timed_out()))
        })
    }
}

fn transact(
    path: &Path,
    kept: &mut Option<Database>,
    group: &mut [Box<dyn Job>],
) -> Result<(), StoreError> {
    let access = group.iter().map(|job| job.access()).max().unwrap_or(Access::Read);
    // After an error the database is closed, which rolls the transaction back.
    let database = kept
        .take()
        .filter(|database| database.is_at(path))
        .map_or_else(|| Database::open(path, access), Ok)?;
    database.begin(access)?;
    let now = Instant::now();
    group
        .iter_mut()
        .filter(|job| job.deadline() > now)
        .try_for_each(|job| job.run(&database.connection))?;
    database.commit()?;
    *kept = Some(database);
    Ok(())
}
