use std::fs;

use causalmesh_test_servers::{Direction, Proxy, TestCa, wait_until};
use futures::future::join_all;

use crate::program::{Dev, causalmesh, run, run_with_input};

#[tokio::test]
async fn each_command_sees_the_last_one_from_another_node() {
    let dev = Dev::start(2).await;
    let script = [
        ("get a", 1, ""),
        ("set a 1", 0, "OK\n"),
        ("set a 2 --if-absent", 1, ""),
        ("set b -5 --if-absent --ttl 1h", 0, "OK\n"),
        ("get a missing b", 1, "1\n\n-5\n"),
        ("incr a", 0, "2\n"),
        ("incr a -10", 0, "-8\n"),
        ("ttl a", 0, "never\n"),
        ("persist b", 0, "OK\n"),
        ("ttl b", 0, "never\n"),
        ("expire missing 1h", 1, ""),
        ("del a b", 0, "OK\n"),
        ("ttl a", 1, ""),
        ("set c 1 --ttl 90m", 0, "OK\n"),
    ];
    for (step, (line, code, printed)) in script.into_iter().enumerate() {
        assert_eq!(
            dev.run(step % 2, &format!("{line} --session session")).await.exits(code),
            printed,
            "{line}"
        );
    }
    assert!(dev.run(0, "ttl c -s session").await.exits(0).starts_with("1h 2"));
    dev.run(0, "expire c 1ms -s session").await.exits(0);
    wait_until("the key to expire", async || dev.run(1, "get c").await.code == 1).await;
}

#[tokio::test]
async fn a_value_from_standard_input_comes_back_exactly() {
    let dev = Dev::start(1).await;
    let largest: Vec<u8> = (0..8 << 20).map(|index| (index % 251) as u8).collect();
    for value in [&b""[..], b"line\r\n\0\xff\n", &largest] {
        run_with_input(&mut dev.on(0, "set key -s session --timeout 1m"), value).await.exits(0);
        let read = dev.run(0, "get key --raw -s session --timeout 1m").await;
        assert!(read.code == 0 && read.stdout == value, "{} bytes: {}", value.len(), read.stderr);
    }
    run_with_input(&mut dev.on(0, "set key"), &[largest, vec![0]].concat())
        .await
        .fails_with("8 MiB");
    dev.run(0, "incr key").await.fails_with("integer");
    dev.run(0, "set key value --ttl 0").await.fails_with("more than zero");
    dev.run(0, "set key value --ttl 90").await.fails_with("not a duration");
    dev.run(0, "get __causalmesh:id").await.fails_with("reserved");
}

#[tokio::test]
async fn a_session_file_loses_no_token_and_overwrites_nothing_else() {
    let dev = Dev::start(2).await;
    let lines: Vec<_> =
        (0..6).map(|key| format!("set {key} value -s session --timeout 1m")).collect();
    for ended in join_all(lines.iter().map(|line| dev.run(0, line))).await {
        ended.exits(0);
    }
    let file = dev.folder.path().join("session");
    let as_notepad_saves_it =
        format!("\u{feff}{}", fs::read_to_string(&file).unwrap().replace('\n', "\r\n"));
    fs::write(&file, as_notepad_saves_it).unwrap();
    assert_eq!(dev.run(1, "get 0 1 2 3 4 5 -s session").await.exits(0), "value\n".repeat(6));
    assert_eq!(fs::read_to_string(&file).unwrap().lines().count(), 1);

    for text in ["my shopping list\n", "milk\n"] {
        fs::write(&file, text).unwrap();
        dev.run(0, "set new value -s session").await.fails_with("damaged");
        assert_eq!(fs::read_to_string(&file).unwrap(), text);
    }
    dev.run(0, "set new value -s no/such/folder").await.fails_with("cannot write no/such/folder");
    dev.run(0, "get new").await.exits(1);
}

#[tokio::test]
async fn a_write_that_may_have_happened_has_its_own_exit_code() {
    let redis = causalmesh_test_servers::Redis::start(Default::default()).await;
    let store = Proxy::start(redis.address()).await;
    let mut dev = Dev::plan(1);
    let mut command = dev.command();
    command.args(["--store", &redis.url_via(store.address())]);
    dev.launch(command).await;
    dev.run(0, "set key first").await.exits(0);

    store.hold(Direction::Replies);
    let ended = dev.run(0, "set key second --timeout 3s").await;
    ended.exits(3);
    assert!(ended.stderr.contains("may or may not"), "{}", ended.stderr);
}

#[tokio::test]
async fn what_keeps_a_command_from_a_node_is_named() {
    let mut dev = Dev::plan(1);
    dev.run(0, "get key").await.fails_with("causalmesh dev");
    let folder = dev.folder.path().to_owned();
    run(&mut causalmesh(&folder, "get key --address 7400")).await.fails_with("not an address");

    let ca = TestCa::generate();
    ca.issue(&["cache.test"]).write_to(&folder);
    fs::write(folder.join("password"), "hunter2\r\n").unwrap();
    let mut command = dev.command();
    command.env("CAUSALMESH_PASSWORD_FILE", "password").env("CAUSALMESH_TLS_DIR", &folder);
    dev.launch(command).await;

    dev.run(0, "get key").await.fails_with("TLS");
    dev.run(0, "get key --ca-file ca.crt").await.fails_with("certificate");
    dev.run(0, "get key --ca-file password").await.fails_with("no PEM certificate");
    let over_tls = "set key value --ca-file ca.crt --tls-server-name cache.test";
    dev.run(0, over_tls).await.fails_with("CAUSALMESH_PASSWORD");
    run(dev.on(0, over_tls).env("CAUSALMESH_PASSWORD", "hunter2")).await.exits(0);
    run(dev.on(0, over_tls).args(["--password-file", "password"])).await.exits(0);
}
