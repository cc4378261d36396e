//! Services and NetworkPolicies.

use causalmesh_crds::SessionAffinity;
use serde_json::{Value, json};

use super::{Object, Plan};
use crate::{
    names::{
        COMPONENT_LABEL, Component, GRPC_PORT, HTTP_PORT, NODE_PORTS, PEER_PORT, REDIS_PORT,
        RESP_PORT,
    },
    watches::Kind,
};

/// The longest that Kubernetes allows, in seconds since a client's last new connection.
const AFFINITY_TIMEOUT: u32 = 86_400;

pub fn objects(plan: &Plan) -> Vec<Object> {
    let mut objects = services(plan);
    if plan.spec.network_policy.enabled {
        objects.extend(policies(plan));
    }
    objects
}

fn services(plan: &Plan) -> Vec<Object> {
    let (names, options) = (plan.names, &plan.spec.service);
    let service = |name: String, component: Component, ports: &[(&str, u16)], mut body: Value| {
        // A mesh or load balancer that looked inside would break streams and TLS.
        let port = |(name, port): &(&str, u16)| json!({"name": name, "port": port, "targetPort": name, "protocol": "TCP", "appProtocol": "tcp"});
        body["spec"]["ports"] = ports.iter().map(port).collect();
        body["spec"]["selector"] = json!(names.selector(component));
        plan.object(Kind::Service, name, component, body)
    };
    let mut clients = json!({
        "metadata": {"labels": options.labels, "annotations": options.annotations},
        "spec": {"type": options.type_, "sessionAffinity": options.session_affinity},
    });
    if options.session_affinity == SessionAffinity::ClientIP {
        clients["spec"]["sessionAffinityConfig"] =
            json!({"clientIP": {"timeoutSeconds": AFFINITY_TIMEOUT}});
    }
    let mut services = vec![
        service(names.cluster.clone(), Component::Cache, &NODE_PORTS[..2], clients),
        service(
            names.headless_service(),
            Component::Cache,
            &NODE_PORTS,
            json!({"spec": {"clusterIP": "None"}}),
        ),
    ];
    if plan.runs_redis() {
        // Nodes keep trying a Redis that is starting, so readiness would only delay them.
        let body = json!({"spec": {"publishNotReadyAddresses": true}});
        services.push(service(
            names.workload(Component::Redis),
            Component::Redis,
            &[("redis", REDIS_PORT)],
            body,
        ));
    }
    services
}

fn policies(plan: &Plan) -> Vec<Object> {
    let names = plan.names;
    let policy = |component: Component, ingress: Value| {
        let pods = json!({"matchLabels": names.selector(component)});
        let spec = json!({"podSelector": pods, "policyTypes": ["Ingress"], "ingress": ingress});
        plan.object(
            Kind::NetworkPolicy,
            names.workload(component),
            component,
            json!({"spec": spec}),
        )
    };
    let ports = |ports: &[u16]| {
        ports.iter().map(|port| json!({"protocol": "TCP", "port": port})).collect::<Value>()
    };
    let peers = json!({"podSelector": {"matchLabels": names.selector(Component::Cache)}});
    let operator = json!({
        "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": plan.operator_namespace}},
        "podSelector": {"matchLabels": {"app.kubernetes.io/name": "causalmesh", COMPONENT_LABEL: "operator"}},
    });
    let clients = match &plan.spec.network_policy.clients[..] {
        [] => json!([{"podSelector": {}}]),
        named => json!(named),
    };
    let cache_ingress = json!([
        {"ports": ports(&[GRPC_PORT, RESP_PORT]), "from": clients},
        {"ports": ports(&[GRPC_PORT, PEER_PORT]), "from": [peers]},
        {"ports": ports(&[PEER_PORT]), "from": [operator]},
        {"ports": ports(&[HTTP_PORT])},
    ]);
    let mut policies = vec![policy(Component::Cache, cache_ingress)];
    if plan.runs_redis() {
        policies.push(policy(
            Component::Redis,
            json!([{"ports": ports(&[REDIS_PORT]), "from": [peers, operator]}]),
        ));
    }
    policies
}
