//! Text files, sizes and durations as people write them, and the ranges that settings must be in.

pub mod bounds;
mod quantity;
mod text;

pub use quantity::{QuantityError, parse_duration, parse_size};
pub use text::{TextError, read_bytes, read_lines, read_text};
