//! Requests to stop.

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};

/// From now on, Ctrl-C and SIGTERM end this future in place of the process.
pub fn stop_requested() -> Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
