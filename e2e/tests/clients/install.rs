//! Each client is installed outside the checkout and runs its documented examples, which get the
//! address, password and certificate from the environment.

use std::{
    env, fs,
    path::{Path, PathBuf},
};

use tempfile::tempdir;
use tokio::process::Command;

use crate::{
    security::{SERVER_NAME, Secured},
    tools::{checkout, output},
};

#[tokio::test]
async fn python_from_a_wheel_and_from_git() {
    let folder = tempdir().unwrap();
    let folder = folder.path();
    publish(&folder.join("source")).await;
    shell(folder, "python3 -m venv venv").await;
    let nodes = Secured::start().await;
    for install in [
        "venv/bin/pip wheel --no-deps ./source/clients/python
         venv/bin/pip install --no-compile causalmesh-*.whl",
        "venv/bin/pip uninstall --yes causalmesh
         venv/bin/pip install \"git+file://$PWD/source#subdirectory=clients/python\"",
    ] {
        shell(folder, &format!("{install}\n ls venv/lib/*/site-packages/causalmesh/py.typed"))
            .await;
        for (program, expected) in documented(&["python-client.md", "transactions.md"], "python") {
            fs::write(folder.join("example.py"), program).unwrap();
            assert_eq!(run(folder, "venv/bin/python example.py", &nodes).await, expected);
        }
    }
}

#[tokio::test]
async fn go_as_a_module() {
    let folder = tempdir().unwrap();
    publish(&folder.path().join("causalmesh")).await;
    let app = folder.path().join("app");
    fs::create_dir(&app).unwrap();
    let page = fs::read_to_string(checkout().join("docs/go-client.md")).unwrap();
    shell(&app, &format!("go mod init app\n{}", blocks(&page, "sh").next().unwrap().0)).await;
    let nodes = Secured::start().await;
    for (program, expected) in documented(&["go-client.md"], "go") {
        fs::write(app.join("main.go"), program).unwrap();
        assert_eq!(run(&app, "go mod tidy && go run .", &nodes).await, expected);
    }
}

/// It builds the client's dependencies again, so it keeps its folder for the next run.
#[tokio::test]
async fn rust_from_git() {
    let home = || env::home_dir().unwrap().join(".cache");
    let cache = env::var_os("XDG_CACHE_HOME").map_or_else(home, PathBuf::from);
    let folder = cache.join("causalmesh/rust-install");
    publish(&folder.join("source")).await;
    let install = "rm -rf app; cargo new --vcs none app; cd app
        cp ../source/Cargo.lock .; cp ../source/clients/rust/examples/session.rs src/main.rs
        cargo add causalmesh-client --git \"file://$(realpath ../source)\"
        cargo add tokio --features macros,rt-multi-thread
        CARGO_PROFILE_DEV_DEBUG=false nice cargo build --target-dir ../target";
    shell(&folder, install).await;
    let nodes = Secured::start().await;
    assert_eq!(run(&folder, "target/debug/app", &nodes).await, "Some(b\"hello\")\n");
}

/// Makes a git repository of the checkout as it is, committed or not.
async fn publish(repository: &Path) {
    let script = "rm -rf \"$TO\"; mkdir -p \"$TO\"
        git ls-files -z --cached --others --exclude-standard |
            tar --create --null --ignore-failed-read --files-from - | tar --extract -C \"$TO\"
        cd \"$TO\"; git init; git add .
        git -c user.name=test -c user.email=test@localhost commit --no-gpg-sign --message test";
    output(bash(checkout(), script).env("TO", repository)).await;
}

/// The whole programs on these pages: blocks of code that are followed by what they print.
fn documented(pages: &[&str], language: &str) -> Vec<(String, String)> {
    let mut programs = Vec::new();
    for name in pages {
        let (page, before) = (checkout().join("docs").join(name), programs.len());
        for (code, rest) in blocks(&fs::read_to_string(page).unwrap(), language) {
            if rest.starts_with("\nIt prints:") {
                programs.push((code.into(), blocks(rest, "text").next().unwrap().0.into()));
            }
        }
        assert!(programs.len() > before, "{name} shows no program");
    }
    programs
}

/// Each fenced block in this language, and all that follows it.
fn blocks<'a>(page: &'a str, language: &str) -> impl Iterator<Item = (&'a str, &'a str)> {
    let fence = format!("```{language}\n");
    let starts: Vec<_> = page.match_indices(&fence).map(|(at, _)| at + fence.len()).collect();
    starts.into_iter().map(|start| page[start..].split_once("```\n").unwrap())
}

async fn run(folder: &Path, script: &str, nodes: &Secured) -> String {
    let mut command = bash(folder, script);
    command
        .env("CAUSALMESH_ADDRESS", nodes.cluster.nodes[0].grpc().to_string())
        .env("CAUSALMESH_PASSWORD_FILE", &nodes.password_file)
        .env("CAUSALMESH_CA_FILE", nodes.ca.file())
        .env("CAUSALMESH_TLS_SERVER_NAME", SERVER_NAME);
    output(&mut command).await
}

async fn shell(folder: &Path, script: &str) {
    output(&mut bash(folder, script)).await;
}

fn bash(folder: &Path, script: &str) -> Command {
    let mut command = Command::new("bash");
    command.args(["-eo", "pipefail", "-c", script]).current_dir(folder).env_remove("PYTHONPATH");
    command
}
