use causalmesh_test_servers::{Redis, RedisOptions};
use serde_json::{Value, json};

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
