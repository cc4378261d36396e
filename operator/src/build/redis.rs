//! The Redis that the operator runs.

use serde_json::json;

use super::{
    Object, Plan,
    resources::{memory_limit, resources},
    workload::{Workload, merge, secret_volume, stateful_set},
};
use crate::{
    credentials::keys,
    names::{Component, REDIS_PORT},
    watches::Kind,
};

/// As in the official image.
const USER: u32 = 999;

pub fn objects(plan: &Plan) -> Vec<Object> {
    let (names, default) = (plan.names, Default::default());
    let redis = plan.spec.store.redis.as_ref().unwrap_or(&default);
    let runs = plan.spec.replicas > 0 || plan.has_pods;
    let mut objects = Vec::new();
    if runs {
        // A StatefulSet's claim template could not grow. The claim has no owner, so it outlives the resource.
        let size = redis.storage.as_ref().map_or(json!("1Gi"), |size| json!(size));
        let mut spec =
            json!({"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": size}}});
        merge(&mut spec, &json!({"storageClassName": redis.storage_class_name}));
        let mut claim = plan.object(
            Kind::PersistentVolumeClaim,
            names.redis_volume(),
            Component::Redis,
            json!({"spec": spec}),
        );
        merge(&mut claim.body["metadata"], &json!({"ownerReferences": null}));
        // An earlier resource of this name may have left a larger one, and a claim cannot shrink.
        claim.keeps_existing = redis.storage.is_none() && redis.storage_class_name.is_none();
        objects.push(claim);
    }

    // Killed for its memory, Redis would die again while it loads its data. Full, it only refuses
    // writes. The rest of the limit is for the copy that a rewrite of its file makes. Zero is no bound.
    let max_memory = memory_limit(plan.spec, Component::Redis).map_or(0, |limit| limit / 5 * 3);
    let container = json!({
        "image": redis.image.as_ref().unwrap_or(&plan.settings.redis_image),
        "command": [
            "redis-server",
            "--dir", "/data",
            "--appendonly", "yes",
            "--appendfsync", "always",
            "--save", "",
            "--maxmemory", max_memory.to_string(),
            "--maxmemory-policy", "noeviction",
            "--aclfile", format!("/etc/causalmesh/{}", keys::REDIS_USERS),
        ],
        "ports": [{"name": "redis", "containerPort": REDIS_PORT, "protocol": "TCP"}],
        "resources": resources(plan.spec, Component::Redis),
        "volumeMounts": [
            {"name": "data", "mountPath": "/data"},
            {"name": "users", "mountPath": "/etc/causalmesh", "readOnly": true},
        ],
        "readinessProbe": {"tcpSocket": {"port": "redis"}, "periodSeconds": 2, "timeoutSeconds": 3},
    });
    let volumes = json!([
        {"name": "data", "persistentVolumeClaim": {"claimName": names.redis_volume()}},
        secret_volume("users", &names.credentials_secret(), &[(keys::REDIS_USERS, keys::REDIS_USERS)]),
    ]);
    let workload = Workload {
        component: Component::Redis,
        replicas: runs.into(),
        service: names.workload(Component::Redis),
        user: USER,
        container,
        template: json!({"spec": {"automountServiceAccountToken": false, "volumes": volumes}}),
        overrides: redis.pod_template.as_ref(),
    };
    objects.push(stateful_set(plan, workload));
    objects
}
