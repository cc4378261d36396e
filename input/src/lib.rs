//! Text files, sizes and durations as people write them.
