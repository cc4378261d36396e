//! kubectl and Helm, for what a user does, and plain reads of the API, for looking.

use std::{ffi::OsStr, process::Stdio};

use causalmesh_test_servers::checkout;
use kube::config::{KubeConfigOptions, Kubeconfig};
use serde_json::Value;
use tokio::{io::AsyncWriteExt, process::Command, sync::OnceCell};

pub fn setting(name: &str) -> String {
    std::env::var(name)
        .unwrap_or_else(|_| panic!("{name} is not set: run these tests with e2e/kubernetes"))
}

pub fn image() -> String {
    setting("CAUSALMESH_TEST_IMAGE")
}

/// A command that can reach only the cluster under test.
pub struct Tool {
    command: Command,
    input: String,
}

/// `words` is split at spaces. Add other arguments with [`Tool::arg`].
pub fn kubectl(words: &str) -> Tool {
    Tool::new("kubectl", words)
}

pub fn helm(words: &str) -> Tool {
    Tool::new("helm", words)
}

impl Tool {
    pub fn new(program: impl AsRef<OsStr>, words: &str) -> Self {
        let mut command = Command::new(program);
        command.args(words.split_whitespace()).current_dir(checkout()).kill_on_drop(true);
        command.env("KUBECONFIG", setting("CAUSALMESH_TEST_KUBECONFIG"));
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        Self { command, input: String::new() }
    }

    pub fn arg(mut self, argument: impl ToString) -> Self {
        self.command.arg(argument.to_string());
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn input(self, input: impl ToString) -> Self {
        Self { input: input.to_string(), ..self }
    }

    /// Its standard output, or all that it printed if it failed.
    pub async fn attempt(mut self) -> Result<String, String> {
        let mut child =
            self.command.spawn().unwrap_or_else(|error| panic!("{:?}: {error}", self.command));
        // A command that fails early does not read its input, and says why below.
        let _ = child.stdin.take().unwrap().write_all(self.input.as_bytes()).await;
        let output = child.wait_with_output().await.unwrap();
        let [out, errors] = [output.stdout, output.stderr]
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        if output.status.success() { Ok(out) } else { Err(out + &errors) }
    }

    pub async fn run(self) -> String {
        let line = self.line();
        self.attempt().await.unwrap_or_else(|output| panic!("{line} failed: {output}"))
    }

    /// Expects it to fail with these words.
    pub async fn refused(self, words: &str) {
        let (line, outcome) = (format!("{} {}", self.line(), self.input), self.attempt().await);
        assert!(
            outcome.as_ref().is_err_and(|output| output.contains(words)),
            "{line}: no {words:?} in {outcome:?}"
        );
    }

    /// For cleaning up in `drop`. What it prints goes to the test's output.
    pub fn run_blocking(self) {
        let _ = self
            .command
            .into_std()
            .stdin(Stdio::null())
            .stdout(Stdio::inherit())
            .stderr(Stdio::inherit())
            .status();
    }

    fn line(&self) -> String {
        format!("{:?}", self.command.as_std().get_args().collect::<Vec<_>>())
    }
}

/// What the API server has at `path`, or null.
pub async fn get(path: &str) -> Value {
    // A client's tasks end with the runtime of the test that made it, and each test has its own thread.
    thread_local!(static CLIENT: std::rc::Rc<OnceCell<kube::Client>> = Default::default());
    let connect = async || {
        let file = Kubeconfig::read_from(setting("CAUSALMESH_TEST_KUBECONFIG")).unwrap();
        let config = kube::Config::from_custom_kubeconfig(file, &KubeConfigOptions::default())
            .await
            .unwrap();
        kube::Client::try_from(config).unwrap()
    };
    let client = CLIENT.with(Clone::clone).get_or_init(connect).await.clone();
    match client.request(http::Request::get(path).body(Vec::new()).unwrap()).await {
        Err(kube::Error::Api(status)) if status.is_not_found() => Value::Null,
        answer => answer.unwrap_or_else(|error| panic!("GET {path}: {error}")),
    }
}

/// Whether `account`, written as `NAMESPACE:NAME`, has the right to do this.
pub async fn may(account: &str, action: &str) -> bool {
    let question = kubectl(&format!("auth can-i {action} --as system:serviceaccount:{account}"));
    match question.attempt().await.unwrap_or_else(|denial| denial).lines().next() {
        Some("yes") => true,
        Some("no") => false,
        other => panic!("can-i {action}: {other:?}"),
    }
}

pub async fn redis(url: &str) -> redis::RedisResult<redis::aio::MultiplexedConnection> {
    let config =
        redis::AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
    redis::Client::open(url)?.get_multiplexed_async_connection_with_config(&config).await
}
