//! Where new connections come from.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;

use super::{Connection, Failure};
use crate::{StoreConfig, StoreError};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// The configuration, whose files are read again for each connection.
pub(super) struct Source {
    config: StoreConfig,
    /// Of the URL that was read last.
    description: Mutex<String>,
    /// Rises when the store may have moved. Connections from before may lead to another store than
    /// new ones, so none is used again.
    era: AtomicU64,
}

struct Resolved<C: Connection> {
    target: C::Target,
    passwords: Vec<Option<Vec<u8>>>,
    era: u64,
}

impl Source {
    pub fn new<C: Connection>(config: StoreConfig) -> Result<Self, StoreError> {
        let source = Self { config, description: Mutex::default(), era: AtomicU64::new(0) };
        source.resolve::<C>()?;
        Ok(source)
    }

    pub fn describe(&self) -> String {
        self.description.lock().clone()
    }

    pub fn era(&self) -> u64 {
        self.era.load(Relaxed)
    }

    pub fn retire_connections(&self) {
        self.era.fetch_add(1, Relaxed);
    }

    fn resolve<C: Connection>(&self) -> Result<Resolved<C>, StoreError> {
        let url = self.config.read_url()?;
        let passwords = self.config.read_passwords(&url)?;
        let description = url.description.clone();
        let target = C::target(url, &self.config)?;
        if std::mem::replace(&mut *self.description.lock(), description.clone()) != description {
            self.retire_connections();
        }
        Ok(Resolved { target, passwords, era: self.era() })
    }

    /// Also returns the era of the URL that it has used.
    pub async fn connect<C: Connection>(self: &Arc<Self>) -> Result<(C, u64), StoreError> {
        let source = Arc::clone(self);
        let connecting = async {
            let resolved = tokio::task::spawn_blocking(move || source.resolve::<C>()).await;
            let Resolved { target, passwords, era } =
                resolved.map_err(|error| StoreError::Unavailable(error.to_string()))??;
            let (last, earlier) =
                passwords.split_last().expect("there is a password to try, if only none");
            for password in earlier {
                match C::establish(&target, password.as_deref()).await {
                    Err(Failure::Login(_)) => {}
                    result => return Ok((result?, era)),
                }
            }
            Ok((C::establish(&target, last.as_deref()).await?, era))
        };
        tokio::time::timeout(CONNECT_TIMEOUT, connecting).await.unwrap_or_else(|_| {
            let seconds = CONNECT_TIMEOUT.as_secs();
            Err(StoreError::Unavailable(format!(
                "cannot connect to {} within {seconds} s",
                self.describe()
            )))
        })
    }
}
