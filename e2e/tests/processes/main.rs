//! CausalMesh as real processes on real stores.
//!
//! No test asserts on speed: each waits for a condition, and prints what it measured on lines that
//! start with "measured:", which `--nocapture` shows. `CAUSALMESH_TEST_SCALE=0.1` shortens the long
//! workloads for debug builds, and `CAUSALMESH_TEST_SOAK=10m` sets the length of the soak.

mod bad_input;
mod bypass;
mod consistency;
mod faults;
mod links;
mod membership;
mod memory;
mod misses;
mod outage;
mod raw;
mod resp_session;
mod security;
mod shutdown;
mod startup;
mod store_identity;
mod support;
mod tokens;
mod updates;
