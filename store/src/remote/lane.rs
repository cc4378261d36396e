//! A connection that is made on first use and replaced when it fails.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};

use super::{Connection, Failure, source::Source};
use crate::{StoreError, error::timed_out, layout::CALL_TIMEOUT};

pub(super) struct Lane<C> {
    source: Arc<Source>,
    /// With the source's era when it was made.
    current: Mutex<Option<(Arc<C>, u64)>>,
    /// Held while connecting. Those who waited for an attempt share its error, rather than each
    /// making their own in turn.
    last_failure: tokio::sync::Mutex<Option<(Instant, StoreError)>>,
}

impl<C: Connection> Lane<C> {
    pub fn new(source: Arc<Source>) -> Self {
        Self { source, current: Mutex::default(), last_failure: Default::default() }
    }

    /// The connection for a call that was made at `called`.
    pub async fn connection(&self, called: Instant) -> Result<Arc<C>, StoreError> {
        let usable = || {
            let (connection, era) = self.current.lock().clone()?;
            (era == self.source.era() && !connection.is_closed()).then_some(connection)
        };
        if let Some(connection) = usable() {
            return Ok(connection);
        }
        let connecting = async {
            let mut last_failure = self.last_failure.lock().await;
            if let Some(connection) = usable() {
                return Ok(connection);
            }
            if let Some((_, error)) = last_failure.as_ref().filter(|(ended, _)| *ended > called) {
                return Err(error.clone());
            }
            let result = self.source.connect::<C>().await.map(|(it, era)| (Arc::new(it), era));
            *self.current.lock() = result.clone().ok();
            *last_failure = result.as_ref().err().map(|error| (Instant::now(), error.clone()));
            result.map(|(connection, _)| connection)
        };
        timeout_at(called + CALL_TIMEOUT, connecting).await.unwrap_or_else(|_| Err(timed_out()))
    }

    /// Waits for a reply until the call's deadline, and gives up the connection if it is to blame.
    pub async fn reply<T>(
        &self,
        connection: &Arc<C>,
        called: Instant,
        reply: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let result = timeout_at(called + CALL_TIMEOUT, reply)
            .await
            .unwrap_or_else(|_| Err(timed_out().into()));
        let give_up =
            || self.current.lock().take_if(|(current, _)| Arc::ptr_eq(current, connection));
        match &result {
            // A name may lead to another server by now, with the other lanes still on the first.
            Err(Failure::Store(StoreError::IdentityChanged | StoreError::WentBackwards)) => {
                give_up().inspect(|_| self.source.retire_connections());
            }
            Err(failure) if failure.spoils_connection() => drop(give_up()),
            _ => {}
        }
        result
    }

    pub async fn call<T, F>(&self, request: impl Fn(Arc<C>) -> F) -> Result<T, StoreError>
    where
        F: Future<Output = Result<T, Failure>>,
    {
        let called = Instant::now();
        let attempt = || async {
            let connection = self.connection(called).await?;
            self.reply(&connection, called, request(Arc::clone(&connection))).await
        };
        match attempt().await {
            Err(Failure::ScriptsLost) => Ok(attempt().await?),
            result => Ok(result?),
        }
    }
}
