//! Tests that disturb machines, the API server or the operator, or that measure it.

mod failures;
mod faults;
mod idle;
mod operations;
