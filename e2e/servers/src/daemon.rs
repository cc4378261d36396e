//! A server process with a folder of its own.

use std::{
    fs::{self, File},
    net::SocketAddr,
    path::Path,
    process::{Child, Command, Stdio},
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tempfile::TempDir;

use crate::{PATIENCE, Port, wait_until};

/// Ends the server and removes its folder when its input closes. That covers what `Drop` cannot:
/// a server in a static, and a test process that is killed.
const WATCHDOG: &str = r#"read -r _; kill -CONT "$1"; kill -s "$3" "$1"; sleep 1; rm -rf "$2""#;

/// A server that was started with the options `O`. It is ended when dropped.
pub struct Daemon<O> {
    pub(crate) options: O,
    port: Port,
    command: Command,
    /// What the server logs once it takes connections.
    ready_line: &'static str,
    /// What ends the server at once and leaves nothing behind.
    end_signal: Signal,
    running: Option<Running>,
    folder: TempDir,
}

struct Running {
    server: Child,
    watchdog: Child,
}

impl Running {
    fn pid(&self) -> Pid {
        Pid::from_raw(self.server.id() as i32)
    }
}

impl<O> Daemon<O> {
    pub(crate) async fn launch(
        options: O,
        port: Port,
        command: Command,
        ready_line: &'static str,
        end_signal: Signal,
        folder: TempDir,
    ) -> Self {
        let mut daemon =
            Self { options, port, command, ready_line, end_signal, running: None, folder };
        daemon.restart().await;
        daemon
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    /// Where the server keeps its data.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Kills the server if it runs, and starts it on the same port and data.
    pub async fn restart(&mut self) {
        self.kill().await;
        let log_path = self.folder().join("server.log");
        let log = File::create(&log_path).expect("creating the server's log");
        self.command
            .current_dir(&self.folder)
            .stdin(Stdio::null())
            .stdout(log.try_clone().expect("a file"))
            .stderr(log);
        let program = self.command.get_program().display().to_string();
        let server = self
            .command
            .spawn()
            .unwrap_or_else(|error| panic!("cannot run {program}: install it ({error})"));
        let mut watchdog = Command::new("sh");
        watchdog.args(["-c", WATCHDOG, "watchdog", &server.id().to_string()]).arg(self.folder());
        watchdog.arg(self.end_signal.as_str().trim_start_matches("SIG"));
        let watchdog = watchdog
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .expect("sh");
        let running = self.running.insert(Running { server, watchdog });
        wait_until(&format!("{program} to start"), async || {
            let exit = running.server.try_wait().expect("the server's state");
            let log = fs::read_to_string(&log_path).unwrap_or_default();
            assert!(exit.is_none(), "{program} ended at its start:\n{log}");
            log.contains(self.ready_line)
        })
        .await;
    }

    pub fn pause(&self) {
        self.signal(Signal::SIGSTOP);
    }

    pub fn resume(&self) {
        self.signal(Signal::SIGCONT);
    }

    /// Sends `signal` to the server and its children, and returns the children.
    fn signal(&self, signal: Signal) -> Vec<Pid> {
        let Some(running) = &self.running else { return Vec::new() };
        let server = running.pid();
        // A stopped server forks no child that the list would miss.
        let _ = kill(server, Signal::SIGSTOP);
        let children = children_of(server);
        for &process in children.iter().chain([&server]) {
            let _ = kill(process, signal);
        }
        children
    }

    /// `kill -9` of all the server's processes.
    pub async fn kill(&mut self) {
        let children = self.signal(Signal::SIGKILL);
        self.reap();
        wait_until("the server's children to end", async || {
            children.iter().all(|&child| parent_of(child).is_none())
        })
        .await;
    }

    fn reap(&mut self) {
        if let Some(Running { mut server, mut watchdog }) = self.running.take() {
            let _ = watchdog.kill();
            let _ = watchdog.wait();
            let _ = server.wait();
        }
    }
}

impl<O> Drop for Daemon<O> {
    fn drop(&mut self) {
        self.resume();
        if let Some(running) = &self.running {
            let _ = kill(running.pid(), self.end_signal);
        }
        self.reap();
    }
}

/// `None` once the process has ended.
fn parent_of(process: Pid) -> Option<Pid> {
    let stat = fs::read_to_string(format!("/proc/{process}/stat")).ok()?;
    let mut fields = stat.rsplit_once(") ")?.1.split(' ');
    fields.next().filter(|&state| state != "Z")?;
    fields.next()?.parse().ok().map(Pid::from_raw)
}

fn children_of(parent: Pid) -> Vec<Pid> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let processes =
        entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok().map(Pid::from_raw));
    processes.filter(|&process| parent_of(process) == Some(parent)).collect()
}

/// Runs a command to its end, and returns its output without the last line end.
pub(crate) async fn output_of(command: Command) -> String {
    let program = command.get_program().display().to_string();
    let output = tokio::process::Command::from(command).kill_on_drop(true).output();
    let output = tokio::time::timeout(PATIENCE, output).await.expect("a client program hangs");
    let output =
        output.unwrap_or_else(|error| panic!("cannot run {program}: install it ({error})"));
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(
        output.status.success(),
        "{program} failed:\n{text}{}",
        String::from_utf8_lossy(&output.stderr)
    );
    text.trim_end_matches('\n').into()
}

/// `text` as the password in a URL.
pub(crate) fn percent_encoded(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}
