//! Events on a resource.

use causalmesh_ring::{Change, Departure};
use k8s_openapi::api::core::v1::ObjectReference;
use kube::runtime::events::{Event, EventType, Recorder};

use crate::error::{request, shortened};

/// The values of [`change_kind`], as metric labels.
pub const CHANGE_KINDS: [&str; 5] = ["joined", "gone", "stopping", "silent", "isolated"];

/// A change's metric label and Event reason.
pub fn change_kind(change: &Change) -> (&'static str, &'static str) {
    let [joined, gone, stopping, silent, isolated] = CHANGE_KINDS;
    match change {
        Change::Joined(_) => (joined, "MemberJoined"),
        Change::Left(_, Departure::Gone) => (gone, "MemberGone"),
        Change::Left(_, Departure::Stopping) => (stopping, "MemberStopping"),
        Change::Left(_, Departure::Silent { .. }) => (silent, "MemberSilent"),
        Change::Left(_, Departure::Isolated) => (isolated, "MemberIsolated"),
    }
}

#[derive(Clone)]
pub struct Events {
    pub recorder: Recorder,
    pub resource: ObjectReference,
}

impl Events {
    pub fn ring_changed(&self, change: &Change) {
        let (Change::Joined(member) | Change::Left(member, _)) = change;
        let failed = matches!(change, Change::Left(_, departure) if departure.is_failure());
        let type_ = if failed { EventType::Warning } else { EventType::Normal };
        self.publish(type_, change_kind(change).1, change.to_string(), member.pod.as_deref());
    }

    /// Logs it, and sends it without waiting. Events of one reason and pod are counted as one series.
    pub fn publish(&self, type_: EventType, reason: &str, note: String, pod: Option<&str>) {
        let Self { recorder, resource } = self.clone();
        tracing::info!(namespace = resource.namespace, cluster = resource.name, reason, "{note}");
        let secondary = pod.map(|pod| ObjectReference {
            api_version: Some("v1".into()),
            kind: Some("Pod".into()),
            name: Some(pod.into()),
            namespace: resource.namespace.clone(),
            ..ObjectReference::default()
        });
        let event = Event {
            type_,
            reason: reason.into(),
            note: Some(shortened(note)),
            action: "Reconcile".into(),
            secondary,
        };
        tokio::spawn(async move {
            if let Err(error) = request(recorder.publish(&event, &resource)).await {
                tracing::warn!(%error, "cannot record an Event");
            }
        });
    }
}
