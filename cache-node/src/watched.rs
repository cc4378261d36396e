//! Values that come from files, and follow them.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use causalmesh_input::{TextError, read_bytes};
use ring::digest::{SHA256, digest};
use tokio::sync::watch;

const CHECK_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Debug, thiserror::Error)]
pub(crate) enum FileError {
    #[error(transparent)]
    Text(#[from] TextError),
    #[error("{}: {problem}", path.display())]
    Content { path: PathBuf, problem: String },
}

impl FileError {
    pub fn content(path: &Path, problem: impl ToString) -> Self {
        Self::Content { path: path.into(), problem: problem.to_string() }
    }
}

pub(crate) type Watched<T> = watch::Receiver<Arc<T>>;

/// SHA-256 of a file's bytes. Empty if it cannot be read.
pub(crate) fn file_digest(path: &Path) -> Vec<u8> {
    read_bytes(path).map(|bytes| digest(&SHA256, &bytes).as_ref().to_vec()).unwrap_or_default()
}

/// Loads a value now, and again whenever `paths` have changed and then stayed the same for a check,
/// so that files are not taken half written. `load` gets the value in force; if it fails, that stays.
pub(crate) fn watch_files<T: Send + Sync + 'static>(
    what: &'static str,
    paths: Vec<PathBuf>,
    load: impl Fn(Option<&T>) -> Result<T, FileError> + Send + 'static,
) -> Result<Watched<T>, FileError> {
    let digests = move || paths.iter().map(|path| file_digest(path)).collect::<Vec<_>>();
    let mut loaded = digests();
    let (sender, receiver) = watch::channel(Arc::new(load(None)?));
    // A thread of its own, so that a hanging file system stalls no request.
    std::thread::spawn(move || {
        let mut last_seen = loaded.clone();
        while !sender.is_closed() {
            std::thread::sleep(CHECK_INTERVAL);
            let seen = digests();
            if seen == last_seen && seen != loaded {
                loaded.clone_from(&seen);
                let in_force = sender.borrow().clone();
                match load(Some(&in_force)) {
                    Ok(value) => {
                        tracing::info!("read the changed {what}");
                        sender.send_replace(Arc::new(value));
                    }
                    Err(error) => tracing::warn!(%error, "keeping the last good {what}"),
                }
            }
            last_seen = seen;
        }
    });
    Ok(receiver)
}
