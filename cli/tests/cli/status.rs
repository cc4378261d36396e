use causalmesh_test_servers::wait_for;
use nix::sys::signal::{Signal, kill};
use serde_json::json;
use tokio::process::Command;

use crate::program::{self, Dev, run};

#[tokio::test]
async fn status_shows_each_node_and_which_cannot_be_reached() {
    let dev = Dev::start(3).await;
    for _ in 0..4 {
        dev.run(1, "get key").await.exits(1);
    }
    let report = dev.run(0, "status --output json").await.json(0);
    let node = &report["nodes"][1];
    assert_eq!(
        json!([node["slot"], node["address"], node["state"], node["hitRatio"], node["lagMicros"]]),
        json!([1, dev.address(1), "Serving", 0.75, 0])
    );
    assert_eq!(
        dev.run(1, "status --single -o json").await.json(0)["nodes"].as_array().unwrap().len(),
        1
    );

    let frozen = dev.node_ids()[2];
    kill(frozen, Signal::SIGSTOP).unwrap();
    // The signal takes a moment, and on a busy machine so may the other nodes.
    let ended = wait_for("just one node to be silent", async || {
        let ended = dev.run(0, "status --timeout 3s").await;
        (String::from_utf8_lossy(&ended.stdout).matches("Serving").count() == 2).then_some(ended)
    })
    .await;
    kill(frozen, Signal::SIGCONT).unwrap();
    let table = ended.exits(1);
    let row = |node| table.lines().find(|line| line.contains(&dev.address(node))).unwrap();
    assert!(row(1).contains("75.0%") && row(2).contains("Unreachable"), "{table}");
    assert!(table.contains("did not answer"), "{table}");
}

#[tokio::test]
async fn under_its_plugin_name_status_asks_kubectl() {
    let dev = Dev::plan(1);
    let plugin = dev.folder.path().join("kubectl-causalmesh");
    std::os::unix::fs::symlink(program::path(), &plugin).unwrap();
    let mut command = Command::new(plugin);
    command
        .env_clear()
        .env("PATH", dev.folder.path())
        .env("CAUSALMESH_ADDRESS", dev.address(0))
        .arg("status");
    run(&mut command).await.fails_with("cannot run kubectl");
}
