//! The CausalMesh protocol as a state machine without IO.

mod clock;
mod codec;
mod error;
pub mod limits;
mod storage;
mod write;

pub use clock::{Clock, Dot, Micros, Slot, Stamp};
pub use codec::DecodeError;
pub use error::Error;
pub use storage::{
    Claim, Condition, Found, Heads, Identity, LogPage, MAX_CLOCK_LEAD, MAX_STAMP_STEP, Outcome, Proposal, StoreId,
    Unreadable, is_stamp_acceptable,
};
pub use write::{Mutation, Version, Write};
