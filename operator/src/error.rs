//! What can go wrong in a reconciliation.

use std::time::Duration;

/// How long any one request to the API server may take. The client library sets no limit.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// An Event's note has at most 1 KiB.
const MAX_MESSAGE_BYTES: usize = 1000;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Only the user can put it right, so it goes into the status and is not retried in a hurry.
    #[error("{}", .0.message)]
    Problem(Problem),
    #[error("the API server did not answer within {REQUEST_TIMEOUT:?}")]
    Timeout,
    #[error(transparent)]
    Api(Box<kube::Error>),
    #[error("cannot generate a certificate: {0}")]
    Certificate(#[from] rcgen::Error),
}

/// A condition's reason and message. The message must not vary while the cause lasts, or every
/// reconciliation would write the status.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub reason: &'static str,
    pub message: String,
}

impl Problem {
    pub fn new(reason: &'static str, message: impl Into<String>) -> Self {
        let mut message = message.into();
        message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
        Self { reason, message }
    }
}

impl From<Problem> for Error {
    fn from(problem: Problem) -> Self {
        Self::Problem(problem)
    }
}

impl Error {
    /// The API server's answer, if it gave one.
    pub fn status(&self) -> Option<&kube::core::Status> {
        let Self::Api(error) = self else { return None };
        let kube::Error::Api(status) = &**error else { return None };
        Some(status)
    }

    /// The object changed or went away since it was read. Its watch then asks for another reconciliation.
    pub fn is_stale(&self) -> bool {
        self.status().is_some_and(|status| matches!(status.code, 404 | 409))
    }
}

/// Makes a request to the API server, with a time limit.
pub async fn request<T>(call: impl Future<Output = kube::Result<T>>) -> Result<T, Error> {
    let answer = tokio::time::timeout(REQUEST_TIMEOUT, call).await.map_err(|_| Error::Timeout)?;
    answer.map_err(|error| Error::Api(Box::new(error)))
}
