//! A session that lasts from one command to the next: a file of tokens, one a line.

use std::{
    fs::{File, TryLockError},
    io::ErrorKind,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use causalmesh_client::{Client, Session};
use causalmesh_input::{TextError, read_lines};

use crate::files::Draft;

const LOCK_WAIT: Duration = Duration::from_secs(10);

pub struct SessionFile {
    path: PathBuf,
    loaded: Vec<String>,
    draft: Draft,
}

impl SessionFile {
    /// Fails before any write is made if the file could not be saved after it.
    pub fn open(path: &Path) -> Result<Self> {
        ensure!(
            path.is_file() || !path.exists(),
            "{} is no regular file: name a file for --session",
            path.display()
        );
        Ok(Self { path: path.into(), loaded: read_tokens(path)?, draft: Draft::new(path)? })
    }

    pub fn resume(&self, client: &Client) -> Result<Session> {
        client.resume(&self.loaded.join(",")).with_context(|| self.describe())
    }

    pub fn describe(&self) -> String {
        format!("cannot go on with {} (delete it to start a new session)", self.path.display())
    }

    /// Replaces the tokens that were loaded, and keeps those that other commands have saved since.
    pub async fn save(self, session: &Session) -> Result<()> {
        let token = session.export().await?;
        let _lock = lock(self.draft.folder()).await?;
        let mut tokens = read_tokens(&self.path)?;
        tokens.retain(|token| !self.loaded.contains(token));
        tokens.push(token);
        self.draft.commit(&(tokens.join("\n") + "\n"))
    }
}

fn read_tokens(path: &Path) -> Result<Vec<String>> {
    match read_lines(path) {
        Err(TextError::Empty(_)) => Ok(Vec::new()),
        Err(TextError::Io { cause, .. }) if cause.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        lines => Ok(lines?),
    }
}

/// Locks the folder, because the file itself is replaced. Some file systems have no such locks.
async fn lock(folder: &Path) -> Result<Option<File>> {
    let Ok(handle) = File::open(folder) else { return Ok(None) };
    let start = Instant::now();
    while let Err(TryLockError::WouldBlock) = handle.try_lock() {
        ensure!(start.elapsed() < LOCK_WAIT, "another program keeps {} locked", folder.display());
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    Ok(Some(handle))
}
