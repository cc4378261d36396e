//! Changing a file that a server watches.

use std::{fs, path::Path};

/// Writes a file in one step, as Kubernetes updates a mounted Secret.
pub fn replace_file(path: &Path, text: &str) {
    let draft = path.with_extension("draft");
    fs::write(&draft, text).and_then(|()| fs::rename(draft, path)).expect("replacing a file");
}
