//! Judges a history of what clients saw.
