use base64::prelude::*;
use serde_json::{Value, json};

use super::{Cache, Tool, get, kubectl, operator, text};

const DEFAULT: &str = "default";

/// A namespace. One that a test has made enforces restricted pod security, and is deleted when this
/// is dropped.
pub struct Namespace {
    pub name: String,
}

impl Namespace {
    /// With the shared operator running.
    pub async fn new(purpose: &str) -> Self {
        operator::install().await;
        Self::bare(purpose).await
    }

    /// Where the documentation's commands work.
    pub fn of_the_reader() -> Self {
        Self { name: DEFAULT.into() }
    }

    pub async fn bare(purpose: &str) -> Self {
        let name = format!("e2e-{purpose}-{:04x}", rand::random::<u16>());
        let metadata =
            json!({"name": name, "labels": {"pod-security.kubernetes.io/enforce": "restricted"}});
        kubectl("create -f -")
            .input(json!({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata}))
            .run()
            .await;
        Self { name }
    }

    pub fn kubectl(&self, words: &str) -> Tool {
        kubectl(&format!("-n {} {words}", self.name))
    }

    pub fn manifest(name: &str, spec: Value) -> Value {
        json!({"apiVersion": "causalmesh.io/v1alpha1", "kind": "CausalMeshCluster", "metadata": {"name": name}, "spec": spec})
    }

    pub fn apply(&self, object: Value) -> Tool {
        self.kubectl("apply -f -").input(object)
    }

    /// Applies a resource, without waiting for it.
    pub async fn create(&self, name: &str, spec: Value) -> Cache<'_> {
        self.apply(Self::manifest(name, spec)).run().await;
        self.cache(name)
    }

    pub fn cache(&self, name: &str) -> Cache<'_> {
        Cache { namespace: self, name: name.into() }
    }

    /// `path` is like `pods` or `services/demo`.
    pub async fn get(&self, path: &str) -> Value {
        let group = match path.split(['/', '?']).next().unwrap() {
            "causalmeshclusters" => "apis/causalmesh.io/v1alpha1",
            "statefulsets" => "apis/apps/v1",
            "poddisruptionbudgets" => "apis/policy/v1",
            "networkpolicies" => "apis/networking.k8s.io/v1",
            "roles" => "apis/rbac.authorization.k8s.io/v1",
            _ => "api/v1",
        };
        get(&format!("/{group}/namespaces/{}/{path}", self.name)).await
    }

    /// Runs a pod of one container once, within restricted pod security.
    pub async fn run_pod(&self, name: &str, mut spec: Value) {
        spec["restartPolicy"] = "Never".into();
        spec["containers"][0]["securityContext"] = json!({
            "runAsNonRoot": true,
            "runAsUser": 999,
            "seccompProfile": {"type": "RuntimeDefault"},
            "allowPrivilegeEscalation": false,
            "capabilities": {"drop": ["ALL"]},
        });
        let metadata = json!({"name": name, "labels": {"app": name}});
        self.apply(json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec}))
            .run()
            .await;
    }

    pub async fn put_secret(&self, name: &str, data: Value) {
        self.apply(json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": data})).run().await;
    }

    pub async fn secret(&self, name: &str, key: &str) -> String {
        let encoded = text(&self.get(&format!("secrets/{name}")).await["data"][key]);
        String::from_utf8(BASE64_STANDARD.decode(encoded).unwrap()).unwrap()
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for words in [
                "get pods -o wide",
                "describe cmc",
                "logs -l causalmesh.io/cluster --prefix --tail 15",
            ] {
                self.kubectl(words).run_blocking();
            }
            kubectl(&format!(
                "-n {} logs -l app.kubernetes.io/component=operator --tail 25",
                operator::NAMESPACE
            ))
            .run_blocking();
        }
        if self.name != DEFAULT {
            kubectl(&format!("delete namespace {} --wait=false --ignore-not-found", self.name))
                .run_blocking();
        }
    }
}
