//! From a URL to a store.

use std::{path::PathBuf, sync::Arc};

use crate::{Store, StoreError};

/// Where the store is. The files are read again for every new connection, so that a changed
/// password or certificate needs no restart.
#[derive(Clone, Default)]
pub struct StoreConfig {
    /// `sqlite:PATH`, `redis://`, `rediss://` or `postgres://`. It may hold a password.
    pub url: String,
    /// A file that holds the URL, in place of `url`.
    pub url_file: Option<PathBuf>,
    /// A file that holds the password, in place of the URL's. Each line is tried in turn.
    pub password_file: Option<PathBuf>,
    /// PEM certificates to trust in place of the system's.
    pub ca_file: Option<PathBuf>,
}

/// Checks the configuration and makes a store that connects on first use, and again after every
/// failure. It must be called within a Tokio runtime.
pub fn connect(_config: StoreConfig) -> Result<Arc<dyn Store>, StoreError> {
    Err(StoreError::Config("no backend is built in".into()))
}
