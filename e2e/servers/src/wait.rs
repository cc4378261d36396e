//! Waiting on conditions.

use std::time::Duration;

/// How long a test waits for something that should take a moment, on a machine that may be busy.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Calls `probe` until it gives a value, and panics after [`PATIENCE`].
pub async fn wait_for<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let probing = async {
        let mut pause = Duration::from_millis(1);
        loop {
            if let Some(value) = probe().await {
                return value;
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(Duration::from_millis(50));
        }
    };
    tokio::time::timeout(PATIENCE, probing)
        .await
        .unwrap_or_else(|_| panic!("waited {PATIENCE:?} in vain for: {what}"))
}

/// Calls `condition` until it holds, and panics after [`PATIENCE`].
pub async fn wait_until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    wait_for(what, async || condition().await.then_some(())).await;
}
