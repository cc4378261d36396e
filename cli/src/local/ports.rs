//! Where a local node listens.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr, TcpListener},
};

#[derive(Clone, Copy)]
pub struct Ports {
    pub grpc: SocketAddr,
    pub resp: SocketAddr,
    pub peer: SocketAddr,
    pub http: SocketAddr,
}

impl Ports {
    /// `None` if they would pass the last port.
    pub fn in_a_row(first: u32) -> Option<Self> {
        let at = |offset: u32| {
            Some(SocketAddr::from((Ipv4Addr::LOCALHOST, u16::try_from(first + offset).ok()?)))
        };
        Some(Self { grpc: at(0)?, resp: at(1)?, peer: at(2)?, http: at(3)? })
    }

    /// Ports for `nodes` nodes that are free right now.
    pub fn free(nodes: u8) -> io::Result<Vec<Self>> {
        let mut held = Vec::new();
        let mut next = || {
            held.push(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?);
            held[held.len() - 1].local_addr()
        };
        (0..nodes)
            .map(|_| Ok(Self { grpc: next()?, resp: next()?, peer: next()?, http: next()? }))
            .collect()
    }

    pub fn all(&self) -> [SocketAddr; 4] {
        [self.grpc, self.resp, self.peer, self.http]
    }
}
