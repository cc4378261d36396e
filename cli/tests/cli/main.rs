//! The `causalmesh` program, as a user runs it.

mod bench;
mod dev;
mod keys;
mod program;
mod status;
