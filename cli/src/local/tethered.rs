//! Another program as a child process that cannot outlive this one.
//!
//! This same executable stands between the two, as the leader of a process group. Its standard
//! input is a pipe from its parent, and it kills the group when that closes.

use std::{
    env,
    ffi::OsString,
    io,
    path::PathBuf,
    process::{self, Output, Stdio},
};

use anyhow::{Context, Result};
use nix::{
    sys::signal::{Signal, killpg},
    unistd::Pid,
};
use tokio::process::{Child, ChildStdin, Command};

pub const COMMAND: &str = "local-program";

#[derive(clap::Args)]
pub struct Args {
    program: PathBuf,
    #[arg(last = true)]
    arguments: Vec<OsString>,
}

/// The `main` of the process in between.
pub fn run(Args { program, arguments }: Args) -> Result<bool> {
    std::thread::spawn(|| {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        let _ = killpg(Pid::this(), Signal::SIGKILL);
    });
    let status = process::Command::new(&program).args(arguments).stdin(Stdio::null()).status();
    Ok(status.with_context(|| format!("cannot run {}", program.display()))?.success())
}

/// One of the programs that come with Redis.
pub fn find(name: &str) -> Result<PathBuf> {
    env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .map(|folder| folder.join(name))
        .find(|path| path.is_file())
        .with_context(|| format!("{name} is not on the PATH: install Redis 7 or later"))
}

/// The program ends when this is dropped.
pub struct Tethered {
    process: Child,
    lifeline: Option<ChildStdin>,
}

impl Tethered {
    /// What the program prints waits in a pipe, so it must be little unless `output` is called.
    pub fn spawn(name: &str, arguments: impl IntoIterator<Item = String>) -> Result<Self> {
        let mut command = Command::new(env::current_exe()?);
        command.arg(COMMAND).arg(find(name)?).arg("--").args(arguments).process_group(0);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut process = command.spawn().with_context(|| format!("cannot start {name}"))?;
        Ok(Self { lifeline: process.stdin.take(), process })
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.process.try_wait(), Ok(None))
    }

    /// Waits for the program to end by itself.
    pub async fn output(self) -> io::Result<Output> {
        self.process.wait_with_output().await
    }

    pub async fn stop(mut self) {
        self.lifeline = None;
        // The pipes close once the whole group is gone.
        let _ = self.output().await;
    }
}
