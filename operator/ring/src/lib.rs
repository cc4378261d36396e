//! Ring membership of CausalMesh, and the pure function that decides it.

mod membership;

pub use membership::{InvalidRing, MAX_MEMBERS, Member, Ring};
