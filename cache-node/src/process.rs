//! A node as a process: its log, runtime, signals and exit code.

use std::{
    io::{self, IsTerminal},
    process::ExitCode,
    time::Duration,
};

use tokio::{
    runtime::Handle,
    signal::unix::{SignalKind, signal},
};
use tracing::Level;
use tracing_subscriber::{filter::Targets, prelude::*};

use crate::{LogFormat, Options, error::NodeError, server::Server, threads};

/// Runs a node until SIGTERM or SIGINT. It takes over the process's log and panic handling.
pub fn main(options: Options) -> ExitCode {
    start_logging(&options);
    crate::variable_warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
    // One live byte keeps a whole huge page resident, which would take the node far past its limit.
    #[cfg(target_os = "linux")]
    if let Err(error) = nix::sys::prctl::set_thp_disable(true) {
        tracing::warn!(%error, "cannot turn huge pages off: allow for more memory than --max-memory");
    }
    // A task that panics would otherwise end alone, and leave a node that looks ready.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));

    let threads = threads::start(options.thread_count());
    let outcome = threads.map_err(|cause| NodeError::Task("runtime", cause.to_string())).and_then(
        |(runtime, threads)| {
            let outcome = runtime.block_on(run(options, threads));
            runtime.shutdown_timeout(Duration::from_millis(200));
            outcome
        },
    );
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            tracing::error!("{error}");
            ExitCode::FAILURE
        }
    }
}

async fn run(options: Options, threads: Vec<Handle>) -> Result<(), NodeError> {
    let listen =
        |kind| signal(kind).map_err(|cause| NodeError::Task("signal handler", cause.to_string()));
    let (mut terminate, mut interrupt) =
        (listen(SignalKind::terminate())?, listen(SignalKind::interrupt())?);
    let stop = async {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    };
    Server::start(options, threads).await?.run_until(stop).await
}

fn start_logging(options: &Options) {
    let is_terminal = io::stderr().is_terminal();
    let format =
        options.log_format.unwrap_or(if is_terminal { LogFormat::Text } else { LogFormat::Json });
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let lines = match format {
        LogFormat::Text => lines.with_ansi(is_terminal).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    // Libraries log request headers, and so passwords, at their debug levels.
    let filter =
        Targets::new().with_default(Level::ERROR).with_target("causalmesh", options.log_level);
    tracing_subscriber::registry().with(lines.with_filter(filter)).init();
}
