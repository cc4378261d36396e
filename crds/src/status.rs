//! What the operator reports.

use causalmesh_ring::Ring;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What the operator last saw.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ClusterStatus {
    /// The generation of the spec that this status speaks of.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// The cache pods that exist.
    #[serde(default)]
    pub replicas: i32,
    /// The ring's members that are serving.
    #[serde(default)]
    pub ready_replicas: i32,
    /// The cache pods that run the current pod template.
    #[serde(default)]
    pub updated_replicas: i32,
    /// The label selector of the cache pods, for autoscalers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub selector: Option<String>,
    /// The one source of membership. The cache pods watch it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ring: Option<Ring>,
    /// Ready, Available, Progressing, Reconciled, StoreReachable, StoreRewound and Rotating.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}
