//! From what was observed to the status.

use causalmesh_crds::{CausalMeshCluster, ClusterStatus};
use causalmesh_ring::Ring;
use k8s_openapi::{
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::Timestamp,
};

use crate::{
    error::{Error, Problem, Reason},
    names::{Component, Names},
    pods::PodView,
};

/// How long StoreRewound stays true, in seconds.
const REWIND_NOTICE: i64 = 3600;

pub struct Observed<'a> {
    pub ring: &'a Ring,
    /// The cache pods, in ordinal order.
    pub pods: &'a [PodView],
    pub redis: Option<&'a PodView>,
    /// Why the spec is not in force.
    pub problem: Option<&'a Problem>,
    /// A request that failed on the way to putting it in force, and will be tried again.
    pub failure: Option<&'a Error>,
    /// The credentials that are being replaced.
    pub rotating: &'a [&'static str],
}

/// Everything but the ring, which is copied as it is.
pub fn status(resource: &CausalMeshCluster, observed: &Observed, now: Timestamp) -> ClusterStatus {
    let Observed { ring, pods, .. } = *observed;
    let last = resource.status.clone().unwrap_or_default();
    let replicas = resource.spec.replicas.max(0) as usize;
    let serving = pods.iter().filter(|pod| pod.serves(ring)).count();

    let store = store_problem(observed);
    let progress = progress(replicas, observed);
    let paused = Problem::new(
        Reason::Paused,
        "spec.paused is set: the operator keeps only the ring and the status.",
    );
    let last_of = |type_: &str| last.conditions.iter().find(|condition| condition.type_ == type_);
    // The first error stays, since each new message would start another reconciliation at once.
    let failure = observed.failure.map(|error| {
        let first = last_of("Reconciled").filter(|condition| condition.reason == "ApiError");
        let latest = || format!("A request of the operator failed, and is tried again: {error}");
        Problem::new(Reason::ApiError, first.map_or_else(latest, |it| it.message.clone()))
    });
    let held_back = failure.as_ref().or(resource.spec.paused.then_some(&paused));
    let unapplied = observed.problem.or(held_back);
    let unready = (observed.problem.cloned())
        .or_else(|| pods.iter().find_map(|pod| pod.trouble.clone()))
        .or_else(|| store.clone())
        .or_else(|| mismatch(observed))
        .or_else(|| shortfall(&Names::of(resource), replicas, observed))
        .or_else(|| progress.clone());
    let complete = match replicas {
        0 => ("ScaledToZero", "No pods are asked for. The stored data is kept."),
        _ => ("RingComplete", "Every pod is in the ring and serving."),
    };
    let unavailable = (serving == 0).then(|| Problem::new(Reason::NoMember, "No pod is serving."));
    let rotation = (!observed.rotating.is_empty()).then(|| {
        Problem::new(
            Reason::InProgress,
            format!("Replacing the {}.", observed.rotating.join(" and the ")),
        )
    });

    // Each has the status that it takes when all is well, and what it then says.
    let condition =
        |type_: &str, usually: bool, usual: (&str, &str), exception: Option<&Problem>| {
            let reason = exception.map_or(usual.0.into(), |it| format!("{:?}", it.reason));
            let message = exception.map_or(usual.1, |problem| &problem.message);
            let status = match usually == exception.is_none() {
                _ if reason == "NoReport" => "Unknown",
                true => "True",
                false => "False",
            };
            let unchanged = last_of(type_).filter(|last| last.status == status);
            Condition {
                type_: type_.into(),
                status: status.into(),
                reason,
                message: message.into(),
                observed_generation: resource.metadata.generation,
                last_transition_time: unchanged
                    .map_or(Time(now), |last| last.last_transition_time.clone()),
            }
        };
    let reached =
        match pods.iter().any(|pod| pod.report.as_ref().is_some_and(|report| report.store_up)) {
            true => ("Connected", "The pods reach the store."),
            false => ("NoReport", "No pod has reported on the store."),
        };
    let mut ready = condition("Ready", true, complete, unready.as_ref());
    // Pods that are well say nothing of a spec that has not reached them.
    if let Some(last) = last_of("Ready").filter(|_| held_back.is_some() && unready.is_none()) {
        ready.observed_generation = last.observed_generation;
    }
    let conditions = vec![
        ready,
        condition(
            "Available",
            true,
            ("Serving", "At least one pod is serving."),
            unavailable.as_ref(),
        ),
        condition(
            "Progressing",
            false,
            ("UpToDate", "The pods match the spec."),
            progress.as_ref(),
        ),
        condition("Reconciled", true, ("Applied", "The spec is in force."), unapplied),
        condition("StoreReachable", true, reached, store.as_ref()),
        condition(
            "StoreRewound",
            false,
            ("NotSeen", "No pod has lately seen the store lose writes."),
            rewind(pods, now).as_ref(),
        ),
        condition(
            "Rotating",
            false,
            ("Settled", "No credential is being replaced."),
            rotation.as_ref(),
        ),
    ];
    let selector = Names::of(resource).selector(Component::Cache);
    ClusterStatus {
        observed_generation: resource.metadata.generation,
        replicas: pods.len() as i32,
        ready_replicas: serving as i32,
        updated_replicas: pods.iter().filter(|pod| !pod.outdated).count() as i32,
        selector: Some(
            selector
                .iter()
                .map(|(key, value)| format!("{key}={value}"))
                .collect::<Vec<_>>()
                .join(","),
        ),
        ring: last.ring,
        conditions,
    }
}

fn shortfall(names: &Names, replicas: usize, observed: &Observed) -> Option<Problem> {
    let name = &names.cluster;
    let of_slot = |slot: usize| match observed
        .pods
        .iter()
        .find(|pod| usize::from(pod.ordinal) == slot)
    {
        Some(pod) => pod.shortfall(observed.ring),
        None => {
            let message = format!(
                "{name}-{slot} does not exist yet. If that lasts, see kubectl describe statefulset {name}."
            );
            Some(Problem::new(Reason::PodMissing, message))
        }
    };
    // The neighbours of a failed pod complain too, but it is the cause.
    let is_secondary =
        |problem: &Problem| matches!(problem.reason, Reason::PodJoining | Reason::LinkDown);
    (0..replicas.min(causalmesh_ring::MAX_MEMBERS)).filter_map(of_slot).min_by_key(is_secondary)
}

fn progress(replicas: usize, observed: &Observed) -> Option<Problem> {
    let outdated = observed.pods.iter().filter(|pod| pod.outdated).count();
    let surplus = observed.pods.iter().any(|pod| usize::from(pod.ordinal) >= replicas);
    if surplus || observed.pods.len() < replicas || observed.ring.members.len() > replicas {
        Some(Problem::new(Reason::Scaling, format!("Bringing the number of pods to {replicas}.")))
    } else if outdated > 0 {
        Some(Problem::new(
            Reason::RollingUpdate,
            format!("{outdated} of {replicas} pods are still to be replaced."),
        ))
    } else {
        observed
            .redis
            .filter(|pod| pod.outdated)
            .map(|_| Problem::new(Reason::RollingUpdate, "Redis is still to be replaced."))
    }
}

fn store_problem(observed: &Observed) -> Option<Problem> {
    observed.redis.and_then(|pod| pod.trouble.clone()).or_else(|| {
        observed.pods.iter().find_map(|pod| {
            let report = pod
                .report
                .as_ref()
                .filter(|report| !report.store_up && !report.store_error.is_empty())?;
            Some(Problem::new(
                Reason::StoreUnreachable,
                format!("{} cannot use the store: {}", pod.name, report.store_error),
            ))
        })
    })
}

/// The ring admits no pod that reaches another store than its members. A member gets there by
/// connecting again after the URL has changed.
fn mismatch(observed: &Observed) -> Option<Problem> {
    let with_store = observed.pods.iter().filter(|pod| !pod.terminating).filter_map(|pod| {
        let report =
            pod.report.as_ref().filter(|report| report.store_up && report.store_id != 0)?;
        Some((pod, report.store_id))
    });
    let members = with_store.clone().filter(|(pod, _)| pod.is_in(observed.ring));
    let dissenters = |id: u64| members.clone().filter(|(_, other)| *other != id).count();
    let (member, id) = members.clone().min_by_key(|(_, id)| dissenters(*id))?;
    let (stray, _) = with_store.into_iter().find(|(_, other)| *other != id)?;
    let message = format!(
        "{} reaches another store than {}. Undo the change of the store's URL and delete the pods \
         that followed it, or scale to 0 and back to move.",
        stray.name, member.name
    );
    Some(Problem::new(Reason::StoreMismatch, message))
}

fn rewind(pods: &[PodView], now: Timestamp) -> Option<Problem> {
    let seconds = pods
        .iter()
        .filter_map(|pod| i64::try_from(pod.report.as_ref()?.store_renewed_at).ok())
        .max()?;
    let at = Timestamp::from_second(seconds)
        .ok()
        .filter(|_| now.as_second() - seconds < REWIND_NOTICE)?;
    let message = format!(
        "At {at} the store was found to have lost writes, as after a restore or a failover. \
         The caches were dropped, and tokens from before are refused."
    );
    Some(Problem::new(Reason::WritesLost, message))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::{build::tests::resource, pods::tests::sound};

    fn observe(
        resource: &CausalMeshCluster,
        pods: &[PodView],
        ring: &Ring,
        at: i64,
    ) -> ClusterStatus {
        let observed =
            Observed { ring, pods, redis: None, problem: None, failure: None, rotating: &[] };
        status(resource, &observed, Timestamp::from_second(at).unwrap())
    }

    fn said(status: &ClusterStatus, type_: &str) -> String {
        let condition =
            status.conditions.iter().find(|condition| condition.type_ == type_).unwrap();
        format!("{} {}", condition.status, condition.reason)
    }

    #[test]
    fn ready_means_exactly_the_pods_that_were_asked_for() {
        for (replicas, count, expected) in [
            (3, 3, "True RingComplete"),
            (4, 3, "False PodMissing"),
            (2, 3, "False Scaling"),
            (0, 0, "True ScaledToZero"),
        ] {
            let (pods, ring) = sound(count);
            assert_eq!(
                said(&observe(&resource(json!({"replicas": replicas})), &pods, &ring, 0), "Ready"),
                expected
            );
        }
    }

    #[test]
    fn the_same_observation_gives_the_same_status_later() {
        let (mut resource, (mut pods, ring)) = (resource(json!({})), sound(3));
        pods[1].report = None;
        resource.status = Some(observe(&resource, &pods, &ring, 10_000));
        let later = observe(&resource, &pods, &ring, 20_000);
        assert_eq!(resource.status.as_ref(), Some(&later));
        assert_eq!(
            [said(&later, "Ready"), said(&later, "Available")],
            ["False PodSilent", "True Serving"]
        );
    }

    #[test]
    fn a_spec_that_is_held_back_is_not_called_ready() {
        let (pods, ring) = sound(3);
        for (paused, failure, reason) in
            [(true, None, "False Paused"), (false, Some(&Error::Timeout), "False ApiError")]
        {
            let mut resource = resource(json!({}));
            resource.metadata.generation = Some(1);
            resource.status = Some(observe(&resource, &pods, &ring, 0));
            (resource.metadata.generation, resource.spec.paused) = (Some(2), paused);
            let observed = Observed {
                ring: &ring,
                pods: &pods,
                redis: None,
                problem: None,
                failure,
                rotating: &[],
            };
            let status = status(&resource, &observed, Timestamp::UNIX_EPOCH);
            assert_eq!(said(&status, "Reconciled"), reason);
            assert_eq!(said(&status, "Ready"), "True RingComplete");
            assert_eq!(status.conditions[0].observed_generation, Some(1));
        }
    }

    #[test]
    fn the_member_that_is_alone_on_its_store_is_named() {
        let (mut pods, ring) = sound(3);
        for (pod, id) in pods.iter_mut().zip([7, 8, 8]) {
            pod.report.as_mut().unwrap().store_id = id;
        }
        let message = observe(&resource(json!({})), &pods, &ring, 0).conditions.remove(0).message;
        assert!(message.starts_with("demo-0 reaches another store than demo-1"), "{message}");
    }

    #[test]
    fn a_store_that_went_backwards_is_shown_for_an_hour() {
        let (resource, (mut pods, ring)) = (resource(json!({})), sound(3));
        pods[2].report.as_mut().unwrap().store_renewed_at = 10_000;
        assert_eq!(
            said(&observe(&resource, &pods, &ring, 13_599), "StoreRewound"),
            "True WritesLost"
        );
        assert_eq!(
            said(&observe(&resource, &pods, &ring, 13_600), "StoreRewound"),
            "False NotSeen"
        );
    }
}
