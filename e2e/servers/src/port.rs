//! Loopback ports that nothing else will take.

use std::{
    net::{Ipv4Addr, SocketAddr, UdpSocket},
    ops::Range,
    sync::atomic::{AtomicU32, Ordering},
};

use tokio::net::TcpSocket;

/// Below the ports that kernels give to outgoing connections, and below Kubernetes' node ports.
const RANGE: Range<u32> = 12_000..30_000;

/// A TCP port on 127.0.0.1 that is ours until this is dropped, also while nothing listens on it.
#[derive(Debug)]
pub struct Port {
    address: SocketAddr,
    /// The UDP port of the same number is the lock, among all test processes.
    _lock: UdpSocket,
}

impl Port {
    pub fn reserve() -> Self {
        Self::reserve_run(1).remove(0)
    }

    /// Reserves `count` consecutive ports.
    pub fn reserve_run(count: u16) -> Vec<Self> {
        // Moving on keeps a new server from getting the late callers of an old one.
        static TAKEN: AtomicU32 = AtomicU32::new(0);
        let span = RANGE.end - RANGE.start - u32::from(count);
        let start = std::process::id().wrapping_mul(7919) % span;
        let attempt = |_| {
            let first = (RANGE.start
                + (start + TAKEN.fetch_add(count.into(), Ordering::Relaxed)) % span)
                as u16;
            (first..first + count).map(Self::lock).collect::<Option<Vec<_>>>()
        };
        RANGE.into_iter().find_map(attempt).expect("no loopback port is free")
    }

    fn lock(number: u16) -> Option<Self> {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, number));
        let lock = UdpSocket::bind(address).ok()?;
        // The probe never listens, so a copy of it in a child that is being forked blocks nobody.
        let probe = TcpSocket::new_v4().ok()?;
        probe.set_reuseaddr(true).ok()?;
        probe.bind(address).ok()?;
        Some(Self { address, _lock: lock })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn number(&self) -> u16 {
        self.address.port()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reserved_port_can_be_listened_on_and_not_reserved_again() {
        let run = Port::reserve_run(3);
        assert_eq!(run[2].number(), run[0].number() + 2);
        assert!(Port::lock(run[1].number()).is_none());
        std::net::TcpListener::bind(run[1].address()).unwrap();
    }
}
