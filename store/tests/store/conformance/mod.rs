//! What the `Store` trait promises, checked against every backend.

mod append;
mod conditions;
mod identity;
mod limits;
mod log;
mod model;
mod read;
mod trim;
