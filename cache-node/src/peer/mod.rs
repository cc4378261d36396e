//! The peer port, and the links to other nodes.

mod neighbours;
mod outbound;
mod server;

pub(crate) use self::{neighbours::Neighbours, outbound::keep_links, server::serve};
