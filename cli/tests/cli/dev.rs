use std::{fs, net::TcpListener};

use causalmesh_test_servers::{Port, Redis, RedisOptions, wait_until};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use tokio::process::Command;

use crate::program::{Dev, causalmesh, run};

fn is_running(process: Pid) -> bool {
    fs::read(format!("/proc/{process}/cmdline")).is_ok_and(|arguments| !arguments.is_empty())
}

#[tokio::test]
async fn the_commands_that_dev_suggests_work_and_the_data_outlasts_it() {
    let mut dev = Dev::start(3).await;
    assert!((0..3).all(|node| dev.welcome.contains(&dev.address(node))), "{}", dev.welcome);
    let suggested: Vec<_> =
        dev.welcome.lines().filter(|line| line.contains(" greeting ")).collect();
    let mut shell = Command::new("/bin/sh");
    shell.env_clear().current_dir(&dev.folder).args(["-ec", &suggested.join("\n")]);
    assert_eq!(run(&mut shell).await.exits(0), "OK\nhello\n");
    let before = dev.run(0, "status -o json").await.json(0);

    let nodes = dev.node_ids();
    assert_eq!(dev.stop(Signal::SIGINT).await, Some(0));
    assert_eq!(nodes.into_iter().map(is_running).collect::<Vec<_>>(), [false; 3]);

    dev.launch(dev.command()).await;
    assert_eq!(dev.run(1, "get greeting --session .causalmesh/session").await.exits(0), "hello\n");
    let after = dev.run(0, "status -o json").await.json(0);
    assert_eq!(after["clusterId"], before["clusterId"]);
    assert!(after["epoch"].as_u64() > before["epoch"].as_u64());
}

#[tokio::test]
async fn the_ring_outlasts_a_node_and_no_node_outlasts_dev() {
    let mut dev = Dev::start(3).await;
    let nodes = dev.node_ids();
    kill(nodes[1], Signal::SIGKILL).unwrap();
    wait_until("the ring to drop the node", async || dev.run(0, "status").await.code == 0).await;
    dev.run(0, "set key value -s session").await.exits(0);
    assert_eq!(dev.run(2, "get key -s session").await.exits(0), "value\n");

    assert!(is_running(nodes[0]) && is_running(nodes[2]));
    dev.stop(Signal::SIGKILL).await;
    wait_until("the orphans to end", async || !nodes.iter().copied().any(is_running)).await;
}

#[tokio::test]
async fn what_keeps_dev_from_starting_is_named() {
    let mut dev = Dev::plan(2);
    let taken = TcpListener::bind(dev.ports[11].address()).unwrap();
    run(&mut dev.command())
        .await
        .fails_with(&format!("cannot listen on {}", dev.ports[11].address()));
    drop(taken);

    run(dev.command().args(["--store", "mysql://127.0.0.1/db"])).await.fails_with("redis://");
    let closed = Port::reserve();
    let store = format!("redis://{}", closed.address());
    run(dev.command().args(["--store", &store])).await.fails_with("unavailable");
    run(dev.command().args(["--max-memory", "lots"])).await.fails_with("not a size");
    run(dev.command().args(["--max-memory", "1Ki"])).await.fails_with("16Mi");
    run(&mut causalmesh(dev.folder.path(), "dev --port 65530")).await.fails_with("65535");

    dev.launch(dev.command()).await;
    run(&mut dev.command()).await.fails_with("another `causalmesh dev` is using");
}

#[tokio::test]
async fn dev_runs_on_redis_and_shows_its_password_nowhere() {
    let redis =
        Redis::start(RedisOptions { password: Some("hunter2".into()), ..RedisOptions::default() })
            .await;
    let mut dev = Dev::plan(2);
    let refused =
        run(dev.command().env("CAUSALMESH_STORE", redis.url().replace("hunter2", "hunter3"))).await;
    refused.fails_with("password");
    assert!(!refused.stderr.contains("hunter"), "{}", refused.stderr);

    let mut command = dev.command();
    command.env("CAUSALMESH_STORE", redis.url());
    dev.launch(command).await;
    let arguments = dev
        .node_ids()
        .into_iter()
        .map(|node| fs::read_to_string(format!("/proc/{node}/cmdline")).unwrap());
    for text in arguments.chain([dev.welcome.clone()]) {
        assert!(text.contains("127.0.0.1") && !text.contains("hunter2"), "{text}");
    }

    dev.run(0, "set key cached -s session").await.exits(0);
    assert_eq!(redis.cli(&["GET", "key"]).await.trim(), "cached");
    redis.cli(&["SET", "key", "bypassed"]).await;
    dev.run(0, "invalidate key -s session").await.exits(0);
    assert_eq!(dev.run(1, "get key -s session").await.exits(0), "bypassed\n");
}

#[tokio::test]
async fn a_renewed_store_keeps_its_data_and_refuses_older_sessions() {
    let mut dev = Dev::start(1).await;
    dev.run(0, "set key value -s session").await.exits(0);
    dev.stop(Signal::SIGTERM).await;

    dev.run(0, "renew-store").await.fails_with("--store");
    dev.run(0, "renew-store --store sqlite:mistyped.db").await.fails_with("mistyped.db");
    assert!(
        dev.run(0, "renew-store --store sqlite:.causalmesh/store.db")
            .await
            .exits(0)
            .contains("generation 2")
    );

    dev.launch(dev.command()).await;
    dev.run(0, "get key -s session").await.fails_with("start a new session");
    assert_eq!(dev.run(0, "get key").await.exits(0), "value\n");
}
