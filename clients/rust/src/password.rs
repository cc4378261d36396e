//! The passwords to offer a node.

use std::path::PathBuf;

use parking_lot::Mutex;
use tonic::metadata::AsciiMetadataValue;

use crate::{Error, Result};

/// During a rotation a node may get the new password after this client does, so the last few that
/// the file held are still offered.
const REMEMBERED: usize = 2;
const MAX_LINES: usize = 16;

#[derive(Clone, Default)]
pub(crate) enum PasswordSource {
    #[default]
    None,
    Text(String),
    File(PathBuf),
}

/// What a request presents to the node.
#[derive(Clone, PartialEq)]
pub(crate) struct Credential(Option<AsciiMetadataValue>);

impl Credential {
    fn new(password: &str) -> Result<Self> {
        let mut value = AsciiMetadataValue::try_from(format!("Bearer {}", password.trim()))
            .map_err(|_| {
                Error::Config("the password has a line break or another control character".into())
            })?;
        value.set_sensitive(true);
        Ok(Self(Some(value)))
    }

    pub fn request<T>(&self, message: T) -> tonic::Request<T> {
        let mut request = tonic::Request::new(message);
        if let Some(value) = &self.0 {
            request.metadata_mut().insert("authorization", value.clone());
        }
        request
    }
}

pub(crate) struct Passwords {
    source: PasswordSource,
    /// Newest first, and never empty.
    known: Mutex<Vec<Credential>>,
}

impl Passwords {
    pub fn new(source: PasswordSource) -> Result<Self> {
        Ok(Self { known: Mutex::new(read(&source)?), source })
    }

    /// What to try, in order. It reads the file, and bears with one that is being replaced.
    pub fn candidates(&self) -> Vec<Credential> {
        let mut known = self.known.lock();
        match read(&self.source) {
            Ok(mut current) => {
                let former: Vec<_> =
                    known.drain(..).filter(|old| !current.contains(old)).take(REMEMBERED).collect();
                current.extend(former);
                *known = current;
            }
            Err(error) => tracing::warn!(%error, "keeping the last password"),
        }
        known.clone()
    }
}

fn read(source: &PasswordSource) -> Result<Vec<Credential>> {
    match source {
        PasswordSource::None => Ok(vec![Credential(None)]),
        PasswordSource::Text(password) => Ok(vec![Credential::new(password)?]),
        PasswordSource::File(path) => {
            let lines = causalmesh_input::read_lines(path)
                .map_err(|error| Error::Config(error.to_string()))?;
            if lines.len() > MAX_LINES {
                let path = path.display();
                return Err(Error::Config(format!(
                    "{path} has over {MAX_LINES} lines: check that it is a password file"
                )));
            }
            lines.iter().map(|line| Credential::new(line)).collect()
        }
    }
}
