//! A TCP proxy that delays bytes and keeps their order. It runs on threads of its own, whose sleep
//! is exact to about 0.1 ms, where tokio's timers have steps of 1 ms.

use std::{
    io::{self, Read, Write},
    net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::{Arc, mpsc},
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

const CHUNK_BYTES: usize = 64 << 10;
/// In each direction of a connection. Beyond it the sender waits.
const CHUNKS_IN_FLIGHT: usize = 4096;

#[derive(Clone, Copy, PartialEq)]
pub enum Delayed {
    Replies,
    BothWays,
}

type Delay = Arc<Mutex<Duration>>;

/// It takes no connection once it is dropped. Those that it has end with either of their ends.
pub struct DelayProxy {
    pub address: SocketAddr,
    delay: Delay,
    is_open: Arc<Mutex<bool>>,
}

pub fn listen() -> io::Result<TcpListener> {
    TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
}

impl DelayProxy {
    pub fn start(
        listener: TcpListener,
        target: SocketAddr,
        delayed: Delayed,
        delay: Duration,
    ) -> io::Result<Self> {
        let proxy = Self {
            address: listener.local_addr()?,
            delay: Arc::new(Mutex::new(delay)),
            is_open: Arc::new(Mutex::new(true)),
        };
        let (delay, is_open) = (proxy.delay.clone(), proxy.is_open.clone());
        thread::spawn(move || {
            for near in listener.incoming().map_while(Result::ok).take_while(|_| *is_open.lock()) {
                // The caller sees its connection close, as if the target had refused it.
                let _ = join(near, target, delayed, &delay);
            }
        });
        Ok(proxy)
    }

    pub fn set_delay(&self, delay: Duration) {
        *self.delay.lock() = delay;
    }
}

impl Drop for DelayProxy {
    fn drop(&mut self) {
        *self.is_open.lock() = false;
        // This wakes the thread that accepts.
        let _ = TcpStream::connect(self.address);
    }
}

fn join(near: TcpStream, target: SocketAddr, delayed: Delayed, delay: &Delay) -> io::Result<()> {
    let far = TcpStream::connect(target)?;
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    let (mut requests, mut to_target) = (near.try_clone()?, far.try_clone()?);
    if delayed == Delayed::BothWays {
        pass_late(requests, to_target, delay.clone());
    } else {
        thread::spawn(move || {
            let _ = io::copy(&mut requests, &mut to_target);
            let _ = to_target.shutdown(Shutdown::Both);
        });
    }
    pass_late(far, near, delay.clone());
    Ok(())
}

/// One thread notes when each chunk is due while another waits for that, so delays do not add up.
fn pass_late(mut from: TcpStream, mut to: TcpStream, delay: Delay) {
    let (sender, chunks) = mpsc::sync_channel::<(Instant, Vec<u8>)>(CHUNKS_IN_FLIGHT);
    thread::spawn(move || {
        let mut buffer = vec![0; CHUNK_BYTES];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            let due = Instant::now() + *delay.lock();
            if sender.send((due, buffer[..count].to_vec())).is_err() {
                break;
            }
        }
    });
    thread::spawn(move || {
        for (due, chunk) in chunks {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            if to.write_all(&chunk).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    });
}

#[test]
fn bytes_arrive_whole_in_order_and_no_sooner_than_the_delay() {
    let (server, delay) = (listen().unwrap(), Duration::from_millis(20));
    let target = server.local_addr().unwrap();
    let proxy = DelayProxy::start(listen().unwrap(), target, Delayed::BothWays, delay).unwrap();
    let sent: Vec<u8> = (0..100_000_u32).flat_map(u32::to_le_bytes).collect();
    let start = Instant::now();
    TcpStream::connect(proxy.address).unwrap().write_all(&sent).unwrap();
    let mut received = Vec::new();
    server.accept().unwrap().0.read_to_end(&mut received).unwrap();
    assert!(received == sent && start.elapsed() >= delay);
}
