//! Both ways to install, each on a Kubernetes cluster that has never seen the operator.

use serde_json::{Value, json};

use crate::support::{Namespace, get, helm, kubectl, operator};

const DEFINITION: &str = "causalmeshclusters.causalmesh.io";

async fn uninstall_everything() {
    helm(&format!("uninstall {0} -n {0} --ignore-not-found", operator::NAMESPACE)).run().await;
    kubectl(&format!("delete crd {DEFINITION} --ignore-not-found")).run().await;
}

#[tokio::test]
async fn the_plain_manifest_installs_and_reads_back_unchanged() {
    uninstall_everything().await;
    kubectl("apply --warnings-as-errors -f deploy/install.yaml").run().await;
    kubectl(&format!("wait crd/{DEFINITION} --for=condition=Established")).run().await;
    kubectl("diff -f deploy/install.yaml").run().await;
    let written: Value =
        serde_yaml::from_str(include_str!("../../../charts/causalmesh/files/crd.yaml")).unwrap();
    let stored =
        get(&format!("/apis/apiextensions.k8s.io/v1/customresourcedefinitions/{DEFINITION}")).await;
    assert_eq!(stored["spec"]["versions"], written["spec"]["versions"]);

    let namespace = Namespace::bare("plain").await;
    namespace.create("demo", json!({"replicas": 1})).await.ready().await;
    kubectl("delete -f deploy/install.yaml --wait=false").run().await;
    kubectl(&format!("delete crd {DEFINITION} --ignore-not-found")).run().await;
}

#[tokio::test]
async fn the_packaged_chart_installs_upgrades_tests_and_uninstalls_within_one_namespace() {
    uninstall_everything().await;
    let (namespace, elsewhere) =
        (Namespace::bare("chart").await, Namespace::bare("elsewhere").await);
    let name = &namespace.name;
    let folder = tempfile::tempdir().unwrap();
    helm("lint --strict charts/causalmesh --set cluster.enabled=true").run().await;
    helm("package charts/causalmesh --destination").arg(folder.path().display()).run().await;
    let package = folder.path().join(format!("causalmesh-{}.tgz", env!("CARGO_PKG_VERSION")));
    let chart = |verb: &str, values: &str| {
        helm(&format!(
            "{verb} mesh {} -n {name} --set watchNamespaces={{{name}}},cluster.enabled=true,{values}",
            package.display()
        ))
    };
    let render = async || chart("template", "cluster.spec.replicas=1").run().await;
    assert_eq!(render().await, render().await);
    chart("template", "image.tga=1").refused("tga").await;

    let notes = chart("install --wait", "cluster.spec.replicas=1").run().await;
    assert!(notes.contains(&format!("kubectl -n {name} wait cmc/demo")), "{notes}");
    let ignored = elsewhere.create("demo", json!({"replicas": 0})).await;
    let cache = namespace.cache("demo");
    cache.ready().await;
    cache.exec(0, "set k kept").await;
    helm(&format!("test mesh -n {name}")).run().await;
    assert_eq!(ignored.resource().await["status"], Value::Null);
    let account = format!("system:serviceaccount:{name}:mesh-causalmesh-operator");
    elsewhere.kubectl(&format!("auth can-i get secrets --as {account}")).refused("no").await;

    // As if the installed definition were that of an earlier release.
    let columns = "/spec/versions/0/additionalPrinterColumns";
    let patch = json!([{"op": "remove", "path": columns}]);
    kubectl(&format!("patch crd {DEFINITION} --type json --field-manager helm -p"))
        .arg(patch)
        .run()
        .await;
    let uid = cache.resource().await["metadata"]["uid"].take();
    chart("upgrade --wait --force-conflicts", "cluster.spec.replicas=2,operator.logLevel=warn")
        .run()
        .await;
    cache.await_slots(&[0, 1]).await;
    cache.ready().await;
    assert_eq!(cache.resource().await["metadata"]["uid"], uid);
    assert!(namespace.kubectl("get cmc").run().await.contains("EPOCH"));

    helm(&format!("uninstall mesh -n {name} --wait")).run().await;
    assert_eq!(cache.exec(1, "get k").await, "kept");
    kubectl(&format!("delete namespace {name} --timeout 3m")).run().await;
    kubectl(&format!("delete crd {DEFINITION}")).run().await;
}
