//! Real servers and faulty links for tests. Whatever goes wrong in here panics, with its cause.

mod certificates;
mod daemon;
mod port;
mod postgres;
mod proxy;
mod redis;
mod wait;

pub use certificates::{Certificate, TestCa};
pub use daemon::Daemon;
pub use port::Port;
pub use postgres::{Postgres, PostgresOptions};
pub use proxy::{Direction, Proxy};
pub use redis::{Redis, RedisOptions};
pub use wait::{PATIENCE, wait_for, wait_until};
