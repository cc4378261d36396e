//! A Prometheus that is set up as the manual says. The Kubernetes tests use this module too.

mod promql;
pub mod sources;

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, File},
    process::Stdio,
    time::{Duration, SystemTime},
};

use causalmesh_e2e::http_get;
use causalmesh_test_servers::{Port, wait_for, wait_until};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::process::{Child, Command};

/// Of scrapes and of rule evaluation.
const INTERVAL: Duration = Duration::from_secs(1);

pub type Labels = BTreeMap<String, String>;

pub struct Prometheus {
    _process: Child,
    port: Port,
    _folder: TempDir,
}

impl Prometheus {
    /// Scrapes those of these Pod objects that the manual's job keeps, with all alert rules loaded.
    pub async fn start(pods: &[Value]) -> Self {
        // Debian's Prometheus has no Kubernetes discovery, so the job is handed what that would find.
        let mut job = sources::scrape_job();
        let discovery = job.as_object_mut().unwrap().remove("kubernetes_sd_configs");
        assert_eq!(discovery, Some(json!([{"role": "pod"}])));
        job["static_configs"] = pods.iter().flat_map(discovered_targets).collect();
        let interval = format!("{INTERVAL:?}");
        let config = json!({
            "global": {"scrape_interval": interval, "evaluation_interval": interval},
            "rule_files": [sources::path("charts/causalmesh/alerts/*.yaml")],
            "scrape_configs": [job],
        });

        let (folder, port) = (tempfile::tempdir().unwrap(), Port::reserve());
        fs::write(folder.path().join("config.yaml"), config.to_string()).unwrap();
        let log = folder.path().join("log");
        let mut process = Command::new("prometheus")
            .args(["--config.file=config.yaml", "--storage.tsdb.path=data"])
            .arg(format!("--web.listen-address={}", port.address()))
            .current_dir(&folder)
            .stdin(Stdio::null())
            .stderr(File::create(&log).unwrap())
            .kill_on_drop(true)
            .spawn()
            .expect("cannot run prometheus: install it");
        wait_until("Prometheus to start", async || {
            assert!(process.try_wait().unwrap().is_none(), "{}", fs::read_to_string(&log).unwrap());
            matches!(http_get(port.address(), "/-/ready").await, Ok((200, _)))
        })
        .await;
        Self { _process: process, port, _folder: folder }
    }

    /// The `data` of an API call, whose text ends with the name of the parameter that takes `value`.
    async fn get(&self, call: &str, value: &str) -> Value {
        let path = format!("/api/v1/{call}={}", utf8_percent_encode(value, NON_ALPHANUMERIC));
        let (status, body) = http_get(self.port.address(), &path).await.unwrap();
        assert_eq!(status, 200, "{value}: {body}");
        serde_json::from_str::<Value>(&body).unwrap()["data"].take()
    }

    pub async fn query(&self, expression: &str, at: SystemTime) -> Vec<(Labels, f64)> {
        let seconds = at.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs_f64();
        let data = self.get(&format!("query?time={seconds}&query"), expression).await;
        let sample = |sample: &Value| {
            let labels = serde_json::from_value(sample["metric"].clone()).unwrap();
            (labels, sample["value"][1].as_str().unwrap().parse().unwrap())
        };
        data["result"].as_array().unwrap().iter().map(sample).collect()
    }

    pub async fn series(&self, selector: &str) -> Vec<Labels> {
        serde_json::from_value(self.get("series?match[]", selector).await).unwrap()
    }

    /// Returns a moment at which `expression` had data. A later one may lack some, since a scrape can
    /// time out on a busy machine.
    pub async fn wait_for_data(&self, expression: &str) -> SystemTime {
        wait_for(expression, async || {
            // A scrape's samples carry the time of its start, so only the past is settled.
            let at = SystemTime::now() - 2 * INTERVAL;
            (!self.query(expression, at).await.is_empty()).then_some(at)
        })
        .await
    }

    /// Every selector in `expression` matches a real series, and every label that it groups by exists.
    pub async fn assert_names_exist(&self, expression: &str) {
        let names = promql::Names::of(expression);
        assert!(!names.selectors.is_empty(), "no metric in {expression}");
        let mut labels = BTreeSet::new();
        for selector in names.selectors {
            let series = self.series(selector).await;
            assert!(!series.is_empty(), "nothing exports {selector}");
            labels.extend(series.into_iter().flat_map(Labels::into_keys));
        }
        for label in names.grouping_labels {
            assert!(labels.contains(label), "no series has the label {label}: {expression}");
        }
    }

    /// The alerts and the manual agree with what the pods of `component` export.
    pub async fn assert_alerts_and_manual_fit(&self, component: &str) {
        for rule in sources::rules(component) {
            self.assert_names_exist(rule["expr"].as_str().unwrap()).await;
        }

        let target = format!("{{app_kubernetes_io_component={component:?}}}");
        let target_labels = self.series(&format!("up{target}")).await.remove(0);
        let families = self.get("targets/metadata?match_target", &target).await;
        let exported: BTreeMap<&str, &str> = (families.as_array().unwrap().iter())
            .map(|family| (family["metric"].as_str().unwrap(), family["type"].as_str().unwrap()))
            .collect();
        let rows = sources::metric_rows(component);
        assert_eq!(
            Vec::from_iter(exported.keys().copied()),
            Vec::from_iter(rows.keys()),
            "what is exported, and what the manual lists"
        );
        for (name, kind) in exported {
            let row = &rows[name];
            assert!(row.contains(&format!("| {kind} |")), "{name} is a {kind}: {row}");
            let suffix = if kind == "histogram" { "_count" } else { "" };
            let series = self.series(&format!("{name}{suffix}{target}")).await;
            let labels = series.into_iter().flatten();
            for (label, value) in labels.filter(|(label, _)| !target_labels.contains_key(label)) {
                let is_listed = |word: &str| row.contains(&format!("`{word}`"));
                let is_users_name = label.starts_with("resource");
                assert!(
                    is_listed(&label) && (is_users_name || is_listed(&value)),
                    "the manual lacks {label}={value}: {row}"
                );
            }
        }
    }
}

/// One target for each port of a pod, with the labels that Prometheus documents for the role `pod`.
fn discovered_targets(pod: &Value) -> Vec<Value> {
    let Some(ip) = pod["status"]["podIP"].as_str() else { return Vec::new() };
    let metadata = &pod["metadata"];
    let mut labels = json!({
        "__meta_kubernetes_namespace": metadata["namespace"],
        "__meta_kubernetes_pod_name": metadata["name"],
        "__meta_kubernetes_pod_phase": pod["status"]["phase"],
    });
    for kind in ["label", "annotation"] {
        for (key, value) in metadata[format!("{kind}s")].as_object().into_iter().flatten() {
            labels[format!("__meta_kubernetes_pod_{kind}_{}", label_name(key))] = value.clone();
        }
    }
    let containers = pod["spec"]["containers"].as_array().unwrap();
    let ports = containers.iter().filter_map(|container| container["ports"].as_array()).flatten();
    let target = |port: &Value| {
        let number = port["containerPort"].to_string();
        let address = format!("{ip}:{number}");
        labels["__meta_kubernetes_pod_container_port_number"] = number.into();
        json!({"targets": [address], "labels": labels})
    };
    ports.map(target).collect()
}

/// What Prometheus calls a Kubernetes label.
pub fn label_name(key: &str) -> String {
    key.replace(|character: char| !character.is_ascii_alphanumeric(), "_")
}
