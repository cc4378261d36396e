//! The `causalmesh` program, as a user runs it.

mod bench;
mod dev;
mod keys;
mod manual;
mod program;
mod status;
