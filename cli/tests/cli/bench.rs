use std::{fs, path::Path, process::Stdio};

use causalmesh_test_servers::{Redis, RedisOptions, wait_until};
use serde_json::{Value, json};
use tokio::process::Command;

use crate::program::{Dev, causalmesh, run};

const SMALL: &str = "bench --keys 2500 --concurrency 8 --duration 500ms --timeout 1m";

fn runs(report: &Value) -> &[Value] {
    let runs = report["runs"].as_array().unwrap();
    for run in runs {
        assert!(run["workflows"].as_u64() > Some(0) && run["errors"] == 0, "{run}");
        let at = |percentile: &str| run["latencyMicros"][percentile].as_u64().unwrap();
        assert!(0 < at("p50") && at("p50") <= at("p99") && at("p99") <= at("max"), "{run}");
    }
    runs
}

#[tokio::test]
async fn bench_measures_each_variant_on_its_own_warm_cluster() {
    let folder = tempfile::tempdir().unwrap();
    let mut command =
        causalmesh(folder.path(), &format!("{SMALL} --warm-up 100ms --mode plain,tcc -o json"));
    // Variables do not aim the benchmark.
    command.env("CAUSALMESH_ADDRESS", "not an address").env("CAUSALMESH_STORE", "not a store");
    let report = run(&mut command).await.json(0);
    let runs = runs(&report);
    let summary = |run: &Value| {
        json!([run["mode"], run["transport"], run["hitRatio"], run["abortRate"].is_number()])
    };
    assert_eq!(
        runs.iter().map(summary).collect::<Value>(),
        json!([
            ["plain", "stream", 1.0, false],
            ["plain", "unary", 1.0, false],
            ["tcc", "stream", 1.0, true],
            ["tcc", "unary", 1.0, true]
        ])
    );
    let speed = |run: usize| runs[run]["workflowsPerSecond"].as_f64().unwrap();
    assert!(
        (report["streamOverUnary"][1]["ratio"].as_f64().unwrap() - speed(2) / speed(3)).abs()
            < 1e-9
    );
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn a_cold_run_misses_and_leaves_the_store_as_it_was() {
    let redis = Redis::start(RedisOptions::default()).await;
    redis.cli(&["SET", "mine", "kept"]).await;
    let folder = tempfile::tempdir().unwrap();
    let line =
        format!("{SMALL} --cold --nodes 2 --transport stream --store {} -o json", redis.url());
    let report = run(&mut causalmesh(folder.path(), &line)).await.json(0);
    assert!(runs(&report)[0]["hitRatio"].as_f64().unwrap() < 1.0);
    assert_eq!(redis.cli(&["KEYS", "[^_]*"]).await.trim(), "mine");
}

#[tokio::test]
async fn bench_paces_itself_on_a_cluster_that_is_named() {
    let dev = Dev::start(2).await;
    let line =
        format!("{SMALL} --warm-up 0 --transport stream --rate 20 --address {}", dev.address(0));
    let report = dev.run(0, &format!("{line} -o json")).await.json(0);
    assert_eq!(report["nodes"], 2);
    assert!(runs(&report)[0]["workflows"].as_u64() <= Some(10));
    assert!(dev.run(0, &line).await.exits(0).contains("WORKFLOWS/S"));

    dev.run(0, &format!("{line} --cold")).await.fails_with("--cold");
    dev.run(0, &format!("{line} --zipf NaN")).await.fails_with("from 0 to 10");
}

fn with_redis(folder: &Path, line: &str) -> Command {
    let mut command = causalmesh(folder, line);
    command.env("PATH", std::env::var_os("PATH").unwrap());
    command
}

/// The names of the processes that run in `folder` or below it.
fn processes_in(folder: &Path) -> Vec<String> {
    let processes = fs::read_dir("/proc").unwrap().map(|entry| entry.unwrap().path());
    let is_ours = |process: &Path| {
        fs::read_link(process.join("cwd")).is_ok_and(|cwd| cwd.starts_with(folder))
    };
    processes
        .filter(|process| is_ours(process))
        .filter_map(|process| fs::read_to_string(process.join("comm")).ok())
        .collect()
}

#[track_caller]
fn assert_positive(object: &Value, pointers: &str) {
    for pointer in pointers.split_whitespace() {
        assert!(
            object.pointer(pointer).and_then(Value::as_f64) > Some(0.0),
            "{pointer} of {object}"
        );
    }
}

#[tokio::test]
async fn every_workload_runs_at_a_tiny_size() {
    let folder = tempfile::tempdir().unwrap();
    let tiny = "--keys 200 --concurrency 4 --duration 300ms --warm-up 0 --timeout 1m --plots plots -o json";
    let bench = async |line: &str| {
        let report =
            run(&mut with_redis(folder.path(), &format!("bench {line} {tiny}"))).await.json(0);
        assert!(report["version"].is_string() && report["cores"].is_u64(), "{report}");
        assert_eq!(processes_in(folder.path()), [""; 0]);
        report
    };

    let report = bench("targets --large --ring-sizes 3,4").await;
    let targets = report["targets"].as_array().unwrap();
    let judged = targets.iter().filter(|target| target["met"].is_boolean());
    assert_eq!(
        judged.map(|target| target["number"].clone()).collect::<Value>(),
        json!([1, 2, 2, 2, 2, 3, 3, 3, 4, 4, 4, 5, 5, 6])
    );
    let workloads = &report["workloads"];
    assert_positive(
        &runs(&workloads["micro-always"])[0],
        "/cpuMicrosPerWorkflow/nodes /cpuMicrosPerWorkflow/redis /ringBytesPerWrite /longestTokenBytes /residentBytes /drainMicros",
    );
    assert_positive(&workloads["micro-everysec"], "/storeAlone/0/workflows");
    assert_positive(
        &workloads["resp"]["runs"][1],
        "/causalmesh/requestsPerSecond /redis/cpuMicrosPerRequest",
    );
    assert_positive(
        &workloads["memory"]["sizes"][1],
        "/causalmesh/bytesPerKey /causalmesh/longestProbeMicros /redis/bytesPerKey",
    );
    assert_eq!(workloads["memory"]["sizes"][1]["keys"], 2000);
    assert_positive(&workloads["visibility"]["windows"][1], "/answeredMicros /trials");
    assert_positive(
        &workloads["slow-store"],
        "/writes/workflows /hits/workflows /hitsWithoutDelay/workflows",
    );
    assert_eq!(workloads["idle"]["percentOfCoreByNode"].as_array().unwrap().len(), 3);

    let report = bench("micro --store-delay 2ms --transport stream --sweep 50,90").await;
    assert!(report["storeRoundTripMicros"].as_f64() >= Some(2000.0), "{report}");
    let half = runs(&report)[0]["workflowsPerSecond"].as_f64().unwrap() / 2.0;
    assert!((report["sweep"][0]["rate"].as_f64().unwrap() - half).abs() <= 1.0, "{report}");

    assert_eq!(runs(&bench("movie").await).len(), 2);
    let report = bench("contention --zipf 1.5").await;
    assert_eq!(
        runs(&report).iter().map(|run| run["cache"].clone()).collect::<Value>(),
        json!(["warm", "cold"])
    );
    assert_eq!(runs(&bench("scaling --ring-sizes 1,2").await["rings"][1])[0]["nodes"], 2);

    let report = bench("anomalies --link-delays 0,50ms").await;
    let delayed = &report["points"][1];
    assert_positive(
        delayed,
        "/redis/anomalies /causalmeshWithoutToken/anomalies /causalmesh/workflows",
    );
    assert_eq!(delayed["causalmesh"]["anomalies"], 0);

    for plot in "micro micro-p99 movie contention-aborts scaling visibility anomalies resp memory slow-store".split(' ') {
        let svg = fs::read_to_string(folder.path().join(format!("plots/{plot}.svg"))).unwrap();
        assert!(svg.starts_with("<svg") && !svg.contains("NaN"), "{svg}");
    }
    let saved = fs::read(folder.path().join("plots/anomalies.json")).unwrap();
    assert_eq!(serde_json::from_slice::<Value>(&saved).unwrap(), report);
}

#[tokio::test]
async fn a_workload_names_what_it_lacks_or_cannot_use() {
    let folder = tempfile::tempdir().unwrap();
    let bench = async |line: &str| run(&mut causalmesh(folder.path(), line)).await;
    bench("bench --redis always").await.fails_with("redis-server is not on the PATH");
    bench("bench memory --store sqlite:mine.db").await.fails_with("leave out --store");

    fs::write(folder.path().join("redis-server"), "").unwrap();
    let mut command = causalmesh(folder.path(), "bench resp");
    run(command.env("PATH", folder.path())).await.fails_with("redis-benchmark is not on the PATH");
}

#[tokio::test]
async fn no_process_outlives_a_benchmark_that_is_killed() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = with_redis(folder.path(), "bench idle --nodes 1 --keys 1 --duration 1h");
    let mut bench = command.stdout(Stdio::null()).kill_on_drop(true).spawn().unwrap();
    // The benchmark, its node, Redis and the process in between.
    wait_until("all to start", async || processes_in(folder.path()).len() == 4).await;
    bench.kill().await.unwrap();
    wait_until("all to end", async || processes_in(folder.path()).is_empty()).await;
}
