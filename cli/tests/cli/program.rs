//! Runs the program, and clusters made with it.

use std::{
    path::{Path, PathBuf},
    process::Stdio,
};

use causalmesh_test_servers::{PATIENCE, Port};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use tempfile::TempDir;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    process::{Child, Command},
    time::timeout,
};

/// A suite of benchmarks starts a dozen clusters.
const LONGEST_RUN: std::time::Duration = PATIENCE.saturating_mul(4);

pub fn path() -> PathBuf {
    let folder = std::env::var_os("CAUSALMESH_BIN_DIR").map(PathBuf::from);
    folder.map_or(env!("CARGO_BIN_EXE_causalmesh").into(), |folder| folder.join("causalmesh"))
}

/// The program with the words of `line` as its arguments.
pub fn causalmesh(folder: &Path, line: &str) -> Command {
    let mut command = Command::new(path());
    command.env_clear().env("TMPDIR", folder).current_dir(folder).args(line.split_whitespace());
    command
}

#[derive(Debug)]
pub struct Ended {
    pub code: i32,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Ended {
    #[track_caller]
    pub fn exits(&self, code: i32) -> String {
        let stdout = String::from_utf8_lossy(&self.stdout).into_owned();
        assert_eq!(self.code, code, "{stdout}{}", self.stderr);
        stdout
    }

    #[track_caller]
    pub fn json(&self, code: i32) -> serde_json::Value {
        serde_json::from_str(&self.exits(code)).unwrap()
    }

    #[track_caller]
    pub fn fails_with(&self, cause: &str) {
        assert_eq!(self.exits(2), "");
        assert!(self.stderr.contains(cause), "{cause:?} is not in: {}", self.stderr);
    }
}

pub async fn run(command: &mut Command) -> Ended {
    run_with_input(command, b"").await
}

pub async fn run_with_input(command: &mut Command, input: &[u8]) -> Ended {
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
    let mut child = command.spawn().unwrap();
    // The program stops reading a value that is too large.
    let _ = child.stdin.take().unwrap().write_all(input).await;
    let output =
        timeout(LONGEST_RUN, child.wait_with_output()).await.expect("the program hangs").unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    Ended { code: output.status.code().expect(&stderr), stdout: output.stdout, stderr }
}

/// A folder and ports for `causalmesh dev`, and the process while it runs.
pub struct Dev {
    pub folder: TempDir,
    pub ports: Vec<Port>,
    pub welcome: String,
    nodes: u16,
    process: Option<Child>,
}

impl Dev {
    pub fn plan(nodes: u16) -> Self {
        let ports = Port::reserve_run(10 * nodes - 6);
        Self {
            folder: tempfile::tempdir().unwrap(),
            ports,
            welcome: String::new(),
            nodes,
            process: None,
        }
    }

    pub async fn start(nodes: u16) -> Self {
        let mut dev = Self::plan(nodes);
        dev.launch(dev.command()).await;
        dev
    }

    pub fn command(&self) -> Command {
        causalmesh(
            self.folder.path(),
            &format!("dev --nodes {} --port {}", self.nodes, self.ports[0].number()),
        )
    }

    pub async fn launch(&mut self, mut command: Command) {
        let mut process =
            command.stdin(Stdio::null()).stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
        let mut lines = BufReader::new(process.stdout.take().unwrap()).lines();
        self.welcome.clear();
        while !self.welcome.contains("Ctrl-C") {
            let line = timeout(PATIENCE, lines.next_line()).await.expect("dev hangs").unwrap();
            self.welcome += &(line.expect("dev ended at its start") + "\n");
        }
        self.process = Some(process);
    }

    pub fn address(&self, node: usize) -> String {
        self.ports[10 * node].address().to_string()
    }

    /// A command that is aimed at a node.
    pub fn on(&self, node: usize, line: &str) -> Command {
        let mut command = causalmesh(self.folder.path(), line);
        command.env("CAUSALMESH_ADDRESS", self.address(node));
        command
    }

    pub async fn run(&self, node: usize, line: &str) -> Ended {
        run(&mut self.on(node, line)).await
    }

    /// The process ids of the nodes, by slot.
    pub fn node_ids(&self) -> Vec<Pid> {
        let id = self.process.as_ref().unwrap().id().unwrap();
        let children = std::fs::read_to_string(format!("/proc/{id}/task/{id}/children")).unwrap();
        children.split_whitespace().map(|child| Pid::from_raw(child.parse().unwrap())).collect()
    }

    /// Signals the process, and returns its exit code.
    pub async fn stop(&mut self, signal: Signal) -> Option<i32> {
        let mut process = self.process.take().unwrap();
        kill(Pid::from_raw(process.id().unwrap() as i32), signal).unwrap();
        timeout(PATIENCE, process.wait()).await.expect("dev does not stop").unwrap().code()
    }
}
