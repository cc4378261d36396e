//! What Helm renders from the `monitoring` values.

use std::{path::PathBuf, process::Command, sync::LazyLock};

use serde_json::{Value, json};

use crate::{
    alerts::{alert_names, all_alerts, promtool_check},
    dashboard,
    observer::sources::{examples, path, rules_in},
};

const POD_MONITOR: &str = "--api-versions=monitoring.coreos.com/v1/PodMonitor";
const PROMETHEUS_RULE: &str = "--api-versions=monitoring.coreos.com/v1/PrometheusRule";

static HELM: LazyLock<PathBuf> = LazyLock::new(|| {
    let tools = Command::new(path("e2e/test-cluster/cluster")).arg("tools").output().unwrap();
    assert!(tools.status.success(), "{}", String::from_utf8_lossy(&tools.stderr));
    let folder = String::from_utf8(tools.stdout).unwrap();
    PathBuf::from(folder.lines().last().unwrap()).join("helm")
});

/// The objects of the release `main` in the namespace `system`.
pub struct Release(Vec<Value>);

impl Release {
    fn try_render(arguments: &[&str]) -> Result<Self, String> {
        let mut helm = Command::new(&*HELM);
        helm.args(["template", "main", "--namespace=system"]).arg(path("charts/causalmesh"));
        let output = helm.args(arguments).output().unwrap();
        if !output.status.success() {
            return Err(String::from_utf8_lossy(&output.stderr).into());
        }
        let text = String::from_utf8(output.stdout).unwrap();
        Ok(Self(text.split("\n---\n").map(|text| serde_yaml::from_str(text).unwrap()).collect()))
    }

    fn render(arguments: &[&str]) -> Self {
        Self::try_render(arguments).unwrap()
    }

    pub fn with_the_kinds(arguments: &[&str]) -> Self {
        Self::render(&[&[POD_MONITOR, PROMETHEUS_RULE], arguments].concat())
    }

    fn all(&self, kind: &str) -> Vec<&Value> {
        self.0.iter().filter(|object| object["kind"] == kind).collect()
    }

    fn one(&self, kind: &str) -> &Value {
        let [object] = self.all(kind)[..] else { panic!("not exactly one {kind}") };
        object
    }

    pub fn pod_monitor(&self, component: &str) -> &Value {
        let name = format!("main-causalmesh-{component}");
        self.all("PodMonitor").into_iter().find(|it| it["metadata"]["name"] == name).unwrap()
    }

    /// As promtool accepts them.
    fn rules(&self) -> Vec<Value> {
        let spec = &self.one("PrometheusRule")["spec"];
        promtool_check("rules", spec);
        rules_in(spec)
    }
}

fn alert<'a>(rules: &'a [Value], name: &str) -> &'a Value {
    rules.iter().find(|rule| rule["alert"] == name).unwrap()
}

#[test]
fn a_kind_is_rendered_where_it_exists_unless_the_values_decide() {
    let set = |on| {
        format!(
            "--set=monitoring.podMonitor.enabled={on},monitoring.alerts.enabled={on},monitoring.dashboard.enabled={on}"
        )
    };
    for (arguments, expected) in [
        (&[][..], [0, 0, 1]),
        (&[POD_MONITOR], [2, 0, 1]),
        (&[PROMETHEUS_RULE], [0, 1, 1]),
        (&[&set(true)], [2, 1, 1]),
        (&[POD_MONITOR, PROMETHEUS_RULE, &set(false)], [0, 0, 0]),
    ] {
        let release = Release::render(arguments);
        let counts = ["PodMonitor", "PrometheusRule", "ConfigMap"].map(|it| release.all(it).len());
        assert_eq!(counts, expected, "{arguments:?}");
    }
}

#[test]
fn the_operators_pod_monitor_and_annotations_lead_to_the_same_port() {
    let release = Release::with_the_kinds(&[]);
    let pod = &release.one("Deployment")["spec"]["template"];
    let monitor = &release.pod_monitor("operator")["spec"];
    assert_eq!(monitor["selector"]["matchLabels"], pod["metadata"]["labels"]);
    let labels = pod["metadata"]["labels"].as_object().unwrap();
    let copied = monitor["podTargetLabels"].as_array().unwrap();
    assert!(labels.keys().all(|label| copied.contains(&json!(label))), "{copied:?}");

    let port = &pod["spec"]["containers"][0]["ports"][0];
    assert_eq!(monitor["podMetricsEndpoints"][0]["port"], port["name"]);
    let annotations = &pod["metadata"]["annotations"];
    assert_eq!(annotations["prometheus.io/scrape"], "true");
    assert_eq!(annotations["prometheus.io/port"], port["containerPort"].to_string());
}

#[test]
fn cache_pods_are_scraped_in_the_namespaces_that_the_operator_serves() {
    for (arguments, expected) in [
        (&[][..], json!({"any": true})),
        (&["--set=watchNamespaces={shop,blog}"], json!({"matchNames": ["shop", "blog"]})),
    ] {
        let release = Release::with_the_kinds(arguments);
        assert_eq!(release.pod_monitor("cache")["spec"]["namespaceSelector"], expected);
    }
}

#[test]
fn the_defaults_ship_every_alert_and_the_dashboard() {
    let release = Release::with_the_kinds(&[]);
    let rules = release.rules();
    assert_eq!(alert_names(&rules), all_alerts());
    let runbook = &alert(&rules, "CausalMeshStoreDown")["annotations"]["runbook"];
    assert_eq!(runbook, "docs/monitoring.md#causalmeshstoredown");
    let no_leader = alert(&rules, "CausalMeshOperatorHasNoLeader")["expr"].as_str().unwrap();
    let own =
        r#"causalmesh_operator_leader{namespace="system", app_kubernetes_io_instance="main"}"#;
    assert_eq!(no_leader.matches(own).count(), 2, "{no_leader}");

    let config_map = release.one("ConfigMap");
    assert_eq!(config_map["metadata"]["labels"]["grafana_dashboard"], "1");
    let shipped = config_map["data"]["causalmesh.json"].as_str().unwrap();
    assert_eq!(serde_json::from_str::<Value>(shipped).unwrap(), dashboard::source());
}

#[test]
fn every_value_has_its_effect() {
    let values = json!({
        "podMonitor": {"interval": "15s", "labels": {"release": "stack"}},
        "alerts": {
            "labels": {"release": "stack"},
            "ruleLabels": {"team": "a: b # c"},
            "runbookUrl": "https://example.com/monitoring",
            "disabled": ["CausalMeshClockSkew"],
            "overrides": {"CausalMeshStoreDown": {"for": "1m", "labels": {"severity": "page"}}},
        },
        "dashboard": {
            "namespace": "grafana",
            "labels": {"release": "stack"},
            "annotations": {"grafana_folder": "Caches"},
        },
    });
    let release = Release::with_the_kinds(&[&format!("--set-json=monitoring={values}")]);
    let (monitor, config_map) = (release.pod_monitor("cache"), release.one("ConfigMap"));
    for object in [monitor, config_map, release.one("PrometheusRule")] {
        assert_eq!(object["metadata"]["labels"]["release"], "stack");
    }
    assert_eq!(monitor["spec"]["podMetricsEndpoints"][0]["interval"], "15s");
    assert_eq!(config_map["metadata"]["namespace"], "grafana");
    assert_eq!(config_map["metadata"]["annotations"]["grafana_folder"], "Caches");

    let rules = release.rules();
    assert_eq!(Vec::from_iter(&all_alerts() - &alert_names(&rules)), ["CausalMeshClockSkew"]);
    let down = alert(&rules, "CausalMeshStoreDown");
    assert_eq!(down["for"], "1m");
    assert_eq!(down["labels"], json!({"severity": "page", "team": "a: b # c"}));
    let url = "https://example.com/monitoring#causalmeshstoredown";
    assert_eq!(down["annotations"]["runbook_url"], url);
}

#[test]
fn the_manuals_values_give_valid_rules() {
    for example in examples("monitoring") {
        let values = format!("--set-json=monitoring={}", example["monitoring"]);
        assert!(!Release::with_the_kinds(&[&values]).rules().is_empty());
    }
}

#[test]
fn a_mistake_in_the_values_is_named() {
    for (setting, named) in [
        ("alerts.disabled={StoreDown}", r#""StoreDown", which is no alert"#),
        ("alerts.overrides.Typo.for=1m", r#""Typo", which is no alert"#),
        ("alerts.overrides.CausalMeshStoreDown.four=1m", "four"),
        ("alerts.ruleLabels.my-team=a", "my-team"),
        ("podMonitor.enabled=sometimes", "podMonitor/enabled"),
        ("podMonitor.interval=soon", "podMonitor/interval"),
        ("dashbord.enabled=false", "dashbord"),
    ] {
        let error = Release::try_render(&[&format!("--set=monitoring.{setting}")]).err();
        assert!(error.as_ref().is_some_and(|error| error.contains(named)), "{setting}: {error:?}");
    }
}
