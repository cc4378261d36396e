//! From a spec to the objects that it asks for. Nothing here does IO.

mod cache;
mod network;
mod redis;
mod resources;
mod workload;

use causalmesh_crds::ClusterSpec;
use serde_json::{Value, json};

pub use self::resources::memory_limit;
use crate::{
    names::{Component, Names},
    options::Settings,
    validate::ClientTls,
    watches::Kind,
};

/// All that the objects depend on.
pub struct Plan<'a> {
    pub spec: &'a ClusterSpec,
    pub names: &'a Names,
    pub settings: &'a Settings,
    pub operator_namespace: &'a str,
    pub client_tls: Option<&'a ClientTls>,
    /// Cache pods exist. They need their store until the last one has drained.
    pub has_pods: bool,
}

/// An object to apply. Its body is JSON, so that users' overrides can carry the fields of any
/// Kubernetes release.
pub struct Object {
    pub kind: Kind,
    pub name: String,
    pub body: Value,
    /// One that exists is left as it is.
    pub keeps_existing: bool,
}

/// In the order in which to apply them: pods come after all that they need.
pub fn build(plan: &Plan) -> Vec<Object> {
    let mut objects = network::objects(plan);
    if plan.runs_redis() {
        objects.extend(redis::objects(plan));
    }
    objects.extend(cache::objects(plan));
    objects
}

impl Plan<'_> {
    fn runs_redis(&self) -> bool {
        self.spec.store.url_secret.is_none()
    }

    fn object(&self, kind: Kind, name: String, component: Component, mut body: Value) -> Object {
        let resource = kind.resource();
        body["apiVersion"] = resource.api_version.into();
        body["kind"] = resource.kind.into();
        workload::merge(
            &mut body["metadata"],
            &json!(self.names.metadata(name.clone(), component)),
        );
        Object { kind, name, body, keeps_existing: false }
    }
}

#[cfg(test)]
pub mod tests;
