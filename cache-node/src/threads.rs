//! The node's threads, each with a runtime of its own.
//!
//! The first runs the store calls and the ring, and all of them take client connections. No task
//! moves between threads. That saves wake-ups, and it keeps the cache in one thread's heap: the
//! allocator reuses what a thread allocated only for that thread, so a cache that wandered would
//! take up to its whole limit on each.

use std::{future::pending, io, thread};

use tokio::runtime::{Builder, Handle, Runtime};

/// The first thread's runtime, which the caller drives, and a handle for each of the `count` threads.
pub(crate) fn start(count: usize) -> io::Result<(Runtime, Vec<Handle>)> {
    let new_runtime = || Builder::new_current_thread().enable_all().build();
    let first = new_runtime()?;
    let mut handles = vec![first.handle().clone()];
    for index in 1..count {
        let runtime = new_runtime()?;
        handles.push(runtime.handle().clone());
        thread::Builder::new()
            .name(format!("clients-{index}"))
            .spawn(move || runtime.block_on(pending::<()>()))?;
    }
    Ok((first, handles))
}
