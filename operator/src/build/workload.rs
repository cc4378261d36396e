//! What the cache's and Redis's StatefulSets have in common.

use causalmesh_crds::RawObject;
use serde_json::{Value, json};

use super::{Object, Plan};
use crate::{names::Component, watches::Kind};

pub struct Workload<'a> {
    pub component: Component,
    pub replicas: i32,
    pub service: String,
    pub user: u32,
    /// Without its name and security settings.
    pub container: Value,
    /// Without containers and security settings.
    pub template: Value,
    pub overrides: Option<&'a RawObject>,
}

/// Its pods meet the restricted Pod Security Standard, start side by side, and are replaced only by the operator.
pub fn stateful_set(plan: &Plan, workload: Workload) -> Object {
    let Workload { component, replicas, service, user, mut container, mut template, overrides } =
        workload;
    let (names, settings) = (plan.names, plan.settings);
    let confined = json!({"allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": {"drop": ["ALL"]}});
    merge(
        &mut container,
        &json!({"name": component.container(), "securityContext": confined, "terminationMessagePolicy": "FallbackToLogsOnError"}),
    );
    let mut security = json!({"runAsNonRoot": true, "seccompProfile": {"type": "RuntimeDefault"}});
    if !settings.platform_assigns_users {
        merge(&mut security, &json!({"runAsUser": user, "runAsGroup": user, "fsGroup": user}));
    }
    let pull_secrets: Vec<_> =
        settings.image_pull_secrets.iter().map(|name| json!({"name": name})).collect();
    let shared = json!({
        "metadata": {"annotations": {"kubectl.kubernetes.io/default-container": component.container()}},
        "spec": {
            "containers": [container],
            "securityContext": security,
            "imagePullSecrets": pull_secrets,
            // A Service named causalmesh would otherwise set CAUSALMESH_* variables.
            "enableServiceLinks": false,
        },
    });
    merge(&mut template, &shared);
    if let Some(overrides) = overrides {
        merge(&mut template, &json!(overrides));
    }
    merge(&mut template, &json!({"metadata": {"labels": names.labels(component)}}));
    let spec = json!({
        "replicas": replicas,
        "serviceName": service,
        "selector": {"matchLabels": names.selector(component)},
        "podManagementPolicy": "Parallel",
        "updateStrategy": {"type": "OnDelete"},
        "template": template,
    });
    plan.object(Kind::StatefulSet, names.workload(component), component, json!({"spec": spec}))
}

/// A volume of some keys of a Secret, each with the name of its file.
pub fn secret_volume(volume: &str, secret: &str, files: &[(&str, &str)]) -> Value {
    let items: Vec<_> = files.iter().map(|(key, path)| json!({"key": key, "path": path})).collect();
    json!({"name": volume, "secret": {"secretName": secret, "items": items, "defaultMode": 0o440}})
}

/// Objects merge by field, and null removes a field. Lists of named things merge by name, or by
/// path for mounts. Anything else is replaced.
pub fn merge(base: &mut Value, overrides: &Value) {
    let identity = |item: &Value| item.get("mountPath").or(item.get("name")).cloned();
    match (base, overrides) {
        (Value::Object(base), Value::Object(overrides)) => {
            for (field, value) in overrides {
                match value {
                    Value::Null => drop(base.remove(field)),
                    value => merge(base.entry(field).or_insert(Value::Null), value),
                }
            }
        }
        (Value::Array(base), Value::Array(overrides))
            if base.iter().all(|item| identity(item).is_some()) =>
        {
            for item in overrides {
                match base
                    .iter_mut()
                    .find(|own| identity(item).is_some() && identity(own) == identity(item))
                {
                    // A variable has a value or a source, never both.
                    Some(own) if item.get("value").or(item.get("valueFrom")).is_some() => {
                        *own = item.clone()
                    }
                    Some(own) => merge(own, item),
                    None => base.push(item.clone()),
                }
            }
        }
        (base, overrides) => *base = overrides.clone(),
    }
}
