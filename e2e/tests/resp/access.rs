//! Passwords, TLS, and what a client may not do.

use std::fs;

use causalmesh_test_servers::TestCa;

use crate::{
    Deployment,
    libraries::{output_of, tool},
};

pub const PASSWORD: &str = "open-sesame";

pub async fn with_password(flags: &[&str]) -> Deployment {
    Deployment::start_with(1, flags, async |mut plan| {
        fs::write(plan.nodes[0].add_path_flag("--password-file", "password"), PASSWORD).unwrap();
        plan
    })
    .await
}

#[tokio::test]
async fn nothing_is_served_without_the_password() {
    let deployment = with_password(&["--log-level", "debug"]).await;
    let mut client = deployment.connect(0).await;
    for command in [
        "GET k",
        "SET k v",
        "PING",
        "INFO",
        "MULTI",
        "CM.TOKEN",
        "CM.GET '' k",
        "KEYS *",
        "HELLO 3",
    ] {
        client.ask(command).await.assert_error("NOAUTH", "uthenticat");
    }
    for command in ["AUTH wrong", &format!("AUTH admin {PASSWORD}"), "HELLO 3 AUTH default wrong"] {
        client.ask(command).await.assert_error("WRONGPASS", "invalid");
    }
    assert_eq!(
        client.pipeline(&format!("GET k; AUTH {PASSWORD}; GET k; RESET; GET k")).await,
        "-NOAUTH Authentication required. +OK $-1 +RESET -NOAUTH Authentication required."
    );
    client.ask(&format!("HELLO 3 AUTH default {PASSWORD} SETNAME web")).await.items();
    assert_eq!(client.pipeline("GET k; CLIENT GETNAME; QUIT").await, "_ 'web' +OK");
    client.assert_closed().await;
    assert!(!deployment.node().log().contains(PASSWORD));
}

#[tokio::test]
async fn requests_are_small_until_the_password_is_given() {
    let deployment = with_password(&[]).await;
    for start in ["*11\r\n", "*2\r\n$4\r\nAUTH\r\n$16385\r\n"] {
        let mut client = deployment.connect(0).await;
        client.send(start).await;
        client.reply().await.assert_error("NOAUTH", "size");
        client.assert_closed().await;
    }
    let mut client = deployment.connect(0).await;
    client.send(format!("AUTH {PASSWORD}\r\n")).await;
    assert_eq!(client.call(&["SET", "k", &"v".repeat(1 << 20)]).await, "+OK");
    assert_eq!(client.reply().await, "+OK");
}

#[tokio::test]
async fn the_port_speaks_tls_when_the_node_has_a_certificate() {
    let authority = TestCa::generate();
    let deployment = Deployment::start_with(1, &[], async |mut plan| {
        authority.issue(&["127.0.0.1"]).write_to(&plan.nodes[0].add_path_flag("--tls-dir", "tls"));
        plan
    })
    .await;
    let cli = async |arguments: &[&str], input| {
        let mut command = tool("redis-cli", &deployment);
        output_of(command.args(["--tls", "--cacert"]).arg(authority.file()).args(arguments), input)
            .await
    };
    let value = "v".repeat(3 << 20);
    assert_eq!(cli(&["-x", "SET", "k"], &value).await, "OK\n");
    assert!(cli(&["GET", "k"], "").await.trim_end() == value);
    assert!(!tool("redis-cli", &deployment).arg("PING").output().await.unwrap().status.success());
}

#[tokio::test]
async fn flushdb_needs_its_flag() {
    let deployment = Deployment::start(1, &[]).await;
    let mut client = deployment.connect(0).await;
    assert_eq!(client.ask("SET k v").await, "+OK");
    for command in ["FLUSHDB", "FLUSHALL ASYNC"] {
        client.ask(command).await.assert_error("ERR", "--allow-flush");
    }
    assert_eq!(client.ask("GET k").await, "'v'");
}

#[tokio::test]
async fn flushdb_deletes_every_page_of_keys_on_every_node() {
    let deployment = Deployment::start(2, &["--allow-flush"]).await;
    let (mut here, mut there) = (deployment.connect(0).await, deployment.connect(1).await);
    let pairs: String = (0..3000).map(|index| format!(" k{index} v")).collect();
    assert_eq!(here.pipeline(&format!("MSET{pairs}; WAIT 1 0")).await, "+OK :1");
    assert_eq!(there.ask("KEYS k*").await.items().len(), 3000);
    assert_eq!(here.pipeline("FLUSHDB; WAIT 1 0").await, "+OK :1");
    assert_eq!(there.pipeline("KEYS *; EXISTS k0 k2999").await, "*[] :0");
}

#[tokio::test]
async fn commands_in_the_body_of_an_http_request_are_not_run() {
    let deployment = Deployment::start(1, &[]).await;
    let mut browser = deployment.connect(0).await;
    browser.send("POST / HTTP/1.1\r\nHost: localhost\r\n\r\nSET k v\r\n").await;
    browser.reply().await.assert_error("ERR", "not HTTP");
    browser.assert_closed().await;
    assert_eq!(deployment.connect(0).await.ask("GET k").await, "$-1");
}
