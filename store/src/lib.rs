//! The durable stores behind CausalMesh: one trait and its backends.

mod config;
mod error;
mod identity;
mod layout;
mod log;
mod postgres;
mod redis;
mod remote;
mod sqlite;
mod store;
mod url;

pub use config::{StoreConfig, connect};
pub use error::StoreError;
pub use store::{KeyPage, LEASE, Opened, Retention, Store, Trimmed};
