//! The alert rules, on made-up series.

use std::{collections::BTreeSet, fs, path::PathBuf, process::Command};

use serde_json::Value;

use crate::observer::sources::{examples, load, path, rules_in, section};

fn files_in(folder: &str) -> Vec<PathBuf> {
    fs::read_dir(path(folder)).unwrap().map(|entry| entry.unwrap().path()).collect()
}

pub fn alert_names(rules: &[Value]) -> BTreeSet<String> {
    rules.iter().map(|rule| rule["alert"].as_str().unwrap().into()).collect()
}

pub fn all_alerts() -> BTreeSet<String> {
    let files = files_in("charts/causalmesh/alerts");
    files.iter().flat_map(|file| alert_names(&rules_in(&load(file)))).collect()
}

fn promtool(arguments: &[&str], files: &[PathBuf]) {
    let output = Command::new("promtool").args(arguments).args(files).output();
    let output = output.expect("cannot run promtool: install prometheus");
    let text = [output.stdout, output.stderr].concat();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&text));
}

/// Has promtool accept `content` as `rules` or as a `config`.
pub fn promtool_check(kind: &str, content: &Value) {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, content.to_string()).unwrap();
    promtool(&["check", kind, "--lint-fatal"], &[file.path().into()]);
}

#[test]
fn the_manuals_job_for_plain_processes_is_valid() {
    promtool_check("config", &examples("static_configs")[0]);
}

#[test]
fn the_rules_pass_their_promtool_tests() {
    promtool(&["test", "rules"], &files_in("e2e/tests/monitoring/alerts"));
}

#[test]
fn every_alert_has_a_test_in_which_it_is_quiet_then_fires_then_clears() {
    let minute = |step: &Value| {
        step["eval_time"].as_str().unwrap().trim_end_matches('m').parse::<u32>().unwrap()
    };
    let mut tested = BTreeSet::new();
    for file in files_in("e2e/tests/monitoring/alerts") {
        for test in load(&file)["tests"].as_array().unwrap() {
            let Some(steps) = test["alert_rule_test"].as_array() else { continue };
            let alert = steps[0]["alertname"].as_str().unwrap();
            let of_alert = steps.iter().filter(|step| step["alertname"] == alert);
            let mut fires = Vec::from_iter(of_alert.map(|step| step["exp_alerts"][0].is_object()));
            fires.dedup();
            if fires == [false, true, false] && steps.is_sorted_by_key(minute) {
                tested.insert(alert.to_owned());
            }
        }
    }
    assert_eq!(tested, all_alerts());
}

#[test]
fn every_alert_has_a_runbook_section() {
    let runbooks = section("Runbooks");
    let sections =
        runbooks.split("\n### ").skip(1).filter_map(|text| text.trim().split_once("\n\n"));
    assert_eq!(BTreeSet::from_iter(sections.map(|(alert, _)| alert.to_owned())), all_alerts());
}
