//! Files that are replaced whole or not at all.

use std::{
    io::Write,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use tempfile::NamedTempFile;

/// The next contents of a file. Making one proves that the file can be replaced.
pub struct Draft {
    file: NamedTempFile,
    target: PathBuf,
}

impl Draft {
    pub fn new(path: &Path) -> Result<Self> {
        // A symbolic link keeps pointing at the file.
        let target = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        let file = NamedTempFile::new_in(folder_of(&target))
            .map_err(|error| std::io::Error::from(error.kind()));
        Ok(Self { file: file.with_context(|| format!("cannot write {}", path.display()))?, target })
    }

    pub fn folder(&self) -> &Path {
        folder_of(&self.target)
    }

    pub fn commit(mut self, text: &str) -> Result<()> {
        let failure = || format!("cannot write {}", self.target.display());
        self.file
            .write_all(text.as_bytes())
            .and_then(|()| self.file.as_file().sync_data())
            .with_context(failure)?;
        self.file.persist(&self.target).map_err(|refused| refused.error).with_context(failure)?;
        Ok(())
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}
