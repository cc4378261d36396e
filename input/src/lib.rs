//! Text files, sizes and durations as people write them.

mod quantity;
mod text;

pub use quantity::{QuantityError, parse_duration, parse_size};
pub use text::{TextError, read_lines, read_text};
