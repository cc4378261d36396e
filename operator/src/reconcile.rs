//! One reconciliation, in stages: observe, validate, build, apply, roll, report.

use std::time::Duration;

use causalmesh_crds::CausalMeshCluster;
use causalmesh_ring::Ring;
use k8s_openapi::{
    api::{
        apps::v1::StatefulSet,
        core::v1::{Pod, Secret},
    },
    jiff::Timestamp,
};
use kube::{
    Api, Resource, ResourceExt,
    core::NamespaceResourceScope,
    runtime::{events::EventType, reflector::ObjectRef},
};
use serde_json::json;

use crate::{
    apply::{Applier, only, patch_status, prune},
    build::{Plan, build},
    conditions::{Observed, status},
    controller::Context,
    credentials::{Credentials, Delivery, RedisAccess, Stored},
    error::{Error, Problem, Reason, request},
    events::Events,
    keeper::{Assignment, Keeper, Outlets, Published},
    metrics::ClusterFigures,
    names::{Component, Names},
    pods::PodView,
    rollout::pods_to_replace,
    validate::{Inputs, names_secrets, validate},
    watches::Kind,
};

/// While a rollout waits for a pod to settle.
const SOON: Duration = Duration::from_secs(1);
/// While something that no watch covers may change: a user's Secret, a grace period, a name that is taken.
const POLL: Duration = Duration::from_secs(10);
const RESYNC: Duration = Duration::from_secs(300);

/// What is kept from one reconciliation of a resource to the next. All of it can be lost.
#[derive(Default)]
pub struct Memory {
    keeper: Option<Keeper>,
    applier: Applier,
    redis: RedisAccess,
}

/// Returns when to look again, if nothing changes before.
pub async fn reconcile(
    resource: &CausalMeshCluster,
    context: &Context,
    memory: &mut Memory,
) -> Result<Duration, Error> {
    let names = Names::of(resource);
    let events = Events { recorder: context.recorder.clone(), resource: resource.object_ref(&()) };
    let published = Published::of(resource);
    let all_pods = context.caches.pods.state();
    let views = |component: Component| {
        all_pods.iter().filter_map(|pod| PodView::of(pod, &names, component)).collect::<Vec<_>>()
    };
    let (mut pods, redis) = (views(Component::Cache), views(Component::Redis).pop());
    pods.sort_by_key(|pod| pod.ordinal);

    let candidate = |pod: &PodView| {
        Some(causalmesh_ring::Pod {
            member: pod.member()?,
            terminating: pod.terminating,
            report: None,
        })
    };
    let assignment = Assignment {
        published: published.clone(),
        pods: pods.iter().filter_map(candidate).collect(),
    };
    let keeper = memory
        .keeper
        .get_or_insert_with(|| start_keeper(assignment.clone(), context, &names, &events));
    keeper.assign(assignment);

    let stored = Stored::read(&api(context, &names), &names).await?;
    if let Some(files) = stored.peer_files() {
        keeper.use_certificates(files);
    }
    // A new leader judges no pod before it could have heard it. The keeper asks for the next reconciliation.
    let Some(reports) = keeper.reports() else { return Ok(POLL) };
    pods.iter_mut().for_each(|pod| pod.report = reports.get(&pod.uid).cloned());

    let mut pass =
        Pass { resource, context, names, events, ring: published.ring, pods, redis, stored };
    let (problem, mut failure) = match pass.enforce(memory).await {
        Ok(()) => (None, None),
        Err(Error::Problem(problem)) => (Some(problem), None),
        Err(error) => (None, Some(error)),
    };
    if !pass.mark_outdated().await? {
        return Ok(SOON);
    }
    // After any other problem, a replacement might lack a Secret that it needs to start.
    let is_valid =
        problem.as_ref().is_none_or(|it| matches!(it.reason, Reason::Refused | Reason::NameTaken));
    let mut is_rolling = false;
    if is_valid && failure.is_none() && !resource.spec.paused {
        (is_rolling, failure) =
            pass.roll().await.map_or_else(|it| (false, Some(it)), |it| (it, None));
    }
    if let Some(stale) = failure.take_if(|error| error.is_stale()) {
        return Err(stale);
    }
    let is_rotating = pass.report(problem.as_ref(), failure.as_ref()).await?;
    failure.map_or(Ok(()), Err)?;
    Ok(match () {
        () if is_rolling => SOON,
        () if is_rotating || problem.is_some() || names_secrets(&resource.spec) => POLL,
        () => RESYNC,
    })
}

fn start_keeper(first: Assignment, context: &Context, names: &Names, events: &Events) -> Keeper {
    let (trigger, reference) =
        (context.trigger.clone(), ObjectRef::new(&names.cluster).within(&names.namespace));
    let outlets = Outlets {
        api: api(context, names),
        name: names.cluster.clone(),
        events: events.clone(),
        metrics: context.metrics.clone(),
        // The receiver is gone only when the controller is.
        on_news: Box::new(move || drop(trigger.unbounded_send(reference.clone()))),
    };
    Keeper::start(first, outlets)
}

fn api<K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>>(
    context: &Context,
    names: &Names,
) -> Api<K> {
    Api::namespaced(context.client.clone(), &names.namespace)
}

struct Pass<'a> {
    resource: &'a CausalMeshCluster,
    context: &'a Context,
    names: Names,
    events: Events,
    ring: Ring,
    pods: Vec<PodView>,
    redis: Option<PodView>,
    stored: Stored,
}

impl Pass<'_> {
    /// Puts the spec in force. An invalid spec changes nothing, so what runs goes on running.
    async fn enforce(&mut self, memory: &mut Memory) -> Result<(), Error> {
        let Self { resource, context, .. } = *self;
        if resource.spec.paused {
            return Ok(());
        }
        let inputs = validate(&resource.spec, &self.names, &api(context, &self.names)).await?;
        self.keep_credentials(&inputs, &mut memory.redis).await?;

        let objects = build(&Plan {
            spec: &resource.spec,
            names: &self.names,
            settings: &context.settings,
            operator_namespace: context.client.default_namespace(),
            client_tls: inputs.client_tls.as_ref(),
            has_pods: !self.pods.is_empty(),
        });
        // A volume that cannot be changed still works, so it holds up nothing else.
        let mut volume_outcome = Ok(());
        for object in &objects {
            let outcome = memory.applier.apply(context, &self.names, object).await;
            match &outcome {
                Err(Error::Problem(Problem { reason: Reason::Refused, .. }))
                    if object.kind == Kind::PersistentVolumeClaim =>
                {
                    volume_outcome = outcome;
                }
                _ => outcome?,
            }
        }
        prune(context, &self.names, &objects).await?;
        volume_outcome
    }

    async fn keep_credentials(
        &mut self,
        inputs: &Inputs,
        redis: &mut RedisAccess,
    ) -> Result<(), Error> {
        let (spec, now) = (&self.resource.spec, Timestamp::now());
        let credentials = match self.stored.credentials(&self.names)? {
            None => Credentials::generate(spec.credentials.revisions, inputs, now)?,
            Some(mut credentials) => {
                let needs_redis = spec.store.url_secret.is_none() && spec.replicas > 0;
                let mut redis_has_them = needs_redis.then_some(false);
                if let Some(pod) = &self.redis {
                    let passwords = credentials.redis_passwords();
                    redis_has_them = Some(match redis.update(pod, &passwords).await {
                        Ok(updated) => updated,
                        Err(locked_out) => {
                            self.replace(pod, &locked_out.to_string()).await.map(|()| false)?
                        }
                    });
                }
                let delivery = Delivery { pods: &self.pods, ring: &self.ring, redis_has_them };
                credentials.advance(
                    spec.credentials.revisions,
                    inputs,
                    self.stored.app_password(),
                    &delivery,
                    now,
                )?;
                credentials
            }
        };
        self.stored
            .write(&api::<Secret>(self.context, &self.names), &self.names, &credentials, inputs)
            .await
    }

    /// Returns false while Kubernetes has yet to name the revision of a changed pod template.
    async fn mark_outdated(&mut self) -> Result<bool, Error> {
        let sets = api::<StatefulSet>(self.context, &self.names);
        for (component, pods) in
            [(Component::Cache, &mut self.pods[..]), (Component::Redis, self.redis.as_mut_slice())]
        {
            if pods.is_empty() {
                continue;
            }
            let Some(set) = request(sets.get_opt(&self.names.workload(component))).await? else {
                continue;
            };
            let status = set.status.unwrap_or_default();
            if status.observed_generation != set.metadata.generation {
                return Ok(false);
            }
            pods.iter_mut().for_each(|pod| pod.outdated = pod.revision != status.update_revision);
        }
        Ok(true)
    }

    /// Returns whether the next step may be only a matter of time.
    async fn roll(&self) -> Result<bool, Error> {
        let replicas = self.resource.spec.replicas.max(0) as usize;
        let redis = self.redis.as_ref();
        let next = pods_to_replace(&self.pods, redis, replicas, &self.ring, Timestamp::now());
        for pod in
            next.into_iter().chain(self.redis.iter().filter(|pod| pod.outdated && !pod.terminating))
        {
            self.replace(pod, "its pod template has changed").await?;
        }
        Ok(self.pods.iter().any(|pod| pod.outdated)
            && self.pods.iter().all(|pod| pod.shortfall(&self.ring).is_none()))
    }

    async fn replace(&self, pod: &PodView, why: &str) -> Result<(), Error> {
        request(
            api::<Pod>(self.context, &self.names).delete(&pod.name, &only(Some(pod.uid.clone()))),
        )
        .await?;
        self.events.publish(
            EventType::Normal,
            "ReplacingPod",
            format!("Replacing {}: {why}", pod.name),
            Some(&pod.name),
        );
        Ok(())
    }

    /// Writes the status if it has changed, and returns whether a credential is being replaced.
    async fn report(
        &self,
        problem: Option<&Problem>,
        failure: Option<&Error>,
    ) -> Result<bool, Error> {
        let Self { resource, context, names, .. } = self;
        let credentials = self.stored.credentials(names).ok().flatten();
        let rotating = credentials.as_ref().map(Credentials::rotating).unwrap_or_default();
        let observed = Observed {
            ring: &self.ring,
            pods: &self.pods,
            redis: self.redis.as_ref(),
            problem,
            failure,
            rotating: &rotating,
        };
        let status = status(resource, &observed, Timestamp::now());
        if resource.status.as_ref() != Some(&status) {
            let version = resource.resource_version().unwrap_or_default();
            patch_status(&api(context, names), &names.cluster, &version, json!(status)).await?;
        }
        let figures = ClusterFigures {
            desired_replicas: resource.spec.replicas,
            status,
            peer_certificate_expiry: self
                .stored
                .peer_files()
                .and_then(|files| files.expiry())
                .map(Timestamp::as_second),
        };
        context
            .metrics
            .clusters
            .lock()
            .insert((names.namespace.clone(), names.cluster.clone()), figures);
        Ok(!rotating.is_empty())
    }
}
