//! The progress bar, which shows only on a terminal.

use std::{pin::pin, time::Duration};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tokio::time::timeout;

const STEP: Duration = Duration::from_millis(100);

pub fn bar(label: &str, steps: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg:28} {wide_bar} {percent:>3}%")
        .expect("the template is valid");
    ProgressBar::new(steps)
        .with_style(style)
        .with_message(label.to_owned())
        .with_finish(ProgressFinish::AndClear)
}

/// Shows the time that `work` has taken, of the time that it should.
pub async fn during<T>(label: &str, expected: Duration, work: impl Future<Output = T>) -> T {
    let (bar, mut work) = (bar(label, expected.as_millis() as u64), pin!(work));
    loop {
        match timeout(STEP, &mut work).await {
            Ok(result) => return result,
            Err(_) => bar.set_position(bar.elapsed().as_millis() as u64),
        }
    }
}
