//! The release that most tests share.

use serde_json::Value;
use tokio::sync::OnceCell;

use super::{eventually, get, helm, image, items, text};

pub const NAMESPACE: &str = "causalmesh-e2e";
pub const NAME: &str = "causalmesh-e2e-operator";

pub async fn install() {
    static INSTALLED: OnceCell<()> = OnceCell::const_new();
    let install = async || {
        let image = image();
        let (repository, tag) = image.rsplit_once(':').unwrap();
        let mut install = helm(&format!("upgrade --install {NAMESPACE} charts/causalmesh -n {NAMESPACE} --create-namespace --wait"))
            .arg(format!("--set-string=image.repository={repository},image.tag={tag}"));
        // The other machine is the one that gets cut off.
        if std::env::var_os("CLUSTER_DIR").is_some() {
            install = install.arg(r"--set=operator.nodeSelector.kubernetes\.io/hostname=node-1");
        }
        install.run().await;
    };
    INSTALLED.get_or_init(install).await;
}

pub async fn pods() -> Vec<Value> {
    items(&get(&format!("/api/v1/namespaces/{NAMESPACE}/pods")).await["items"])
}

/// The pod that holds the Lease, once one that exists does.
pub async fn leader() -> Value {
    let look = async || {
        let lease =
            get(&format!("/apis/coordination.k8s.io/v1/namespaces/{NAMESPACE}/leases/{NAME}"))
                .await;
        let holder = text(&lease["spec"]["holderIdentity"]);
        pods().await.into_iter().find(|pod| {
            pod["metadata"]["name"] == holder && pod["metadata"]["deletionTimestamp"].is_null()
        })
    };
    eventually("a leader", look, Option::is_some).await.unwrap()
}
