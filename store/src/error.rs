//! Why a store call fails.

use std::time::Duration;

/// No text in here holds a password, a key or a value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    /// The store is down, slow, full or read-only. An append may or may not have happened.
    #[error("the store is unavailable: {0}")]
    Unavailable(String),
    /// Trying again will not help until somebody acts: a bad URL, password, certificate, database
    /// or permission, a store that may evict our data, or data in a newer format.
    #[error("{0}")]
    Config(String),
    /// The store holds something that no release wrote.
    #[error("the store's CausalMesh data is damaged ({0}): restore it from a backup")]
    Damaged(String),
    #[error(
        "the cluster {cluster:?} is using this store: stop it and wait {} s, or use another store or prefix",
        remaining.as_secs() + 1
    )]
    Leased { cluster: String, remaining: Duration },
    /// The store's id is not the one given, or it has none: it was renewed, restored or wiped.
    #[error("the store's identity has changed")]
    IdentityChanged,
    #[error("another process has claimed this slot: give each node its own slot")]
    Fenced,
    /// The store has forgotten the claim, or a write that the append depends on.
    #[error("the store has lost writes that it had confirmed")]
    WentBackwards,
    /// The append does not continue the slot's log, as when the one before it was lost on the way.
    #[error("the append skips a sequence number")]
    OutOfSequence,
}
