//! Does with the dashboard's queries what Grafana would.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::observer::{Prometheus, sources};

pub fn source() -> Value {
    sources::load(&sources::path("charts/causalmesh/dashboards/causalmesh.json"))
}

pub struct Query {
    pub panel: String,
    pub expression: String,
    pub legend: String,
}

/// The queries of all panels and annotations. Each variable takes its first value, or else "All".
pub async fn queries(prometheus: &Prometheus) -> Vec<Query> {
    let dashboard = source();
    let mut variables = vec![("$__rate_interval".to_owned(), "5m".to_owned())];
    for variable in dashboard["templating"]["list"].as_array().unwrap() {
        if variable["type"] == "datasource" {
            continue;
        }
        let query = substitute(&variable["query"], &variables);
        let arguments = query.strip_prefix("label_values(").unwrap().strip_suffix(')').unwrap();
        let (selector, label) = arguments.rsplit_once(", ").unwrap();
        let series = prometheus.series(selector).await;
        let first = series.iter().filter_map(|labels| labels.get(label)).min();
        let first = first.unwrap_or_else(|| panic!("{query} offers nothing"));
        let value = variable["allValue"].as_str().unwrap_or(first);
        variables.push((format!("${}", variable["name"].as_str().unwrap()), value.into()));
    }

    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let query = |title: &Value, target: &Value| Query {
        panel: text(title),
        expression: substitute(&target["expr"], &variables),
        legend: text(&target["legendFormat"]),
    };
    let annotations = dashboard["annotations"]["list"].as_array().unwrap();
    let mut queries = Vec::from_iter(annotations.iter().map(|it| query(&it["name"], it)));
    for panel in panels(&dashboard).into_iter().filter(|panel| panel["type"] != "row") {
        let targets = panel["targets"].as_array().unwrap();
        queries.extend(targets.iter().map(|target| query(&panel["title"], target)));
    }
    queries
}

/// With those inside collapsed rows.
fn panels(parent: &Value) -> Vec<&Value> {
    let children = parent["panels"].as_array().into_iter().flatten();
    children.flat_map(|panel| [vec![panel], panels(panel)].concat()).collect()
}

fn substitute(template: &Value, variables: &[(String, String)]) -> String {
    let template = template.as_str().unwrap().to_owned();
    let text = variables.iter().fold(template, |text, (name, value)| text.replace(name, value));
    assert!(!text.contains('$'), "an unknown variable in {text}");
    text
}

#[test]
fn panels_use_the_chosen_data_source_and_do_not_overlap() {
    let dashboard = source();
    let (mut ids, mut cells) = (BTreeSet::new(), BTreeSet::new());
    for panel in panels(&dashboard) {
        let title = &panel["title"];
        assert!(ids.insert(panel["id"].as_u64().unwrap()), "{title} has another's id");
        assert!(panel["type"] == "row" || panel["datasource"]["uid"] == "${datasource}", "{title}");
        let [x, y, w, h] = ["x", "y", "w", "h"].map(|key| panel["gridPos"][key].as_u64().unwrap());
        let mut own = (x..x + w).flat_map(|column| (y..y + h).map(move |line| (column, line)));
        assert!(x + w <= 24 && own.all(|cell| cells.insert(cell)), "{title} is out of place");
    }
}
