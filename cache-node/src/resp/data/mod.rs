//! Commands on keys, in the node's shared session.
//!
//! An [`Op`] is a pure function of the keys that it names. So any run of them, from a pipeline or a
//! `MULTI` block, takes at most one read and one write.

mod batch;
mod hot_keys;
mod op;
mod plan;
mod view;

pub(super) use self::{
    batch::Batch,
    hot_keys::HotKeys,
    op::{Expiry, ExpiryGuard, Lifetime, Op, Query, SetReply, Unit},
};
