//! What our containers ask for, and may use.

use causalmesh_crds::ClusterSpec;
use causalmesh_input::{bounds, parse_size};
use serde_json::{Value, json};

use super::workload::merge;
use crate::names::Component;

/// The spec's, or else the default. An override of the pod template may still change them.
pub(super) fn resources(spec: &ClusterSpec, component: Component) -> Value {
    let given = match component {
        Component::Cache => spec.resources.as_ref(),
        Component::Redis => spec.store.redis.as_ref().and_then(|redis| redis.resources.as_ref()),
    };
    match (given, component) {
        (Some(given), _) => json!(given),
        (None, Component::Redis) => json!({"requests": {"cpu": "50m", "memory": "128Mi"}}),
        (None, Component::Cache) => {
            let max_memory = spec.cache.max_memory.as_ref().and_then(|it| parse_size(&it.0).ok());
            let needed = max_memory.map_or(0, bounds::container_for).div_ceil(1 << 20);
            let memory = format!("{}Mi", needed.max(256));
            json!({"requests": {"cpu": "50m", "memory": memory}, "limits": {"memory": memory}})
        }
    }
}

/// In bytes, as the pod will have it.
pub fn memory_limit(spec: &ClusterSpec, component: Component) -> Option<u64> {
    let overrides = match component {
        Component::Cache => spec.pod_template.as_ref(),
        Component::Redis => spec.store.redis.as_ref().and_then(|redis| redis.pod_template.as_ref()),
    };
    let container = json!({"name": component.container(), "resources": resources(spec, component)});
    let mut template = json!({"spec": {"containers": [container]}});
    if let Some(overrides) = overrides {
        merge(&mut template, &json!(overrides));
    }
    match &template["spec"]["containers"][0]["resources"]["limits"]["memory"] {
        Value::String(text) => {
            let with_exponent = || text.parse::<f64>().ok().map(|bytes| bytes as u64);
            parse_size(text).ok().or_else(with_exponent)
        }
        number => number.as_u64(),
    }
}
