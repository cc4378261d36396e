//! Leader election. A leader stops by the time that another replica may take its Lease. One that is
//! frozen can overrun that, so writes of the ring, the status and the Secrets carry a precondition.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use anyhow::Context;
use k8s_openapi::{
    api::coordination::v1::{Lease, LeaseSpec},
    apimachinery::pkg::apis::meta::v1::MicroTime,
    jiff::Timestamp,
};
use kube::{Api, Client, api::PostParams};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::error::{Error, request};

const LEASE_DURATION: Duration = Duration::from_secs(10);
const RENEW_INTERVAL: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_secs(1);

pub struct Election {
    api: Api<Lease>,
    name: String,
    identity: String,
    contacted: Arc<AtomicBool>,
}

impl Election {
    pub fn new(client: Client, name: &str, identity: &str) -> Self {
        let api = Api::default_namespaced(client);
        Self { api, name: name.into(), identity: identity.into(), contacted: Arc::default() }
    }

    /// Set once the Lease has been read.
    pub fn contacted(&self) -> Arc<AtomicBool> {
        self.contacted.clone()
    }

    /// Returns once this replica holds the Lease. Its age is judged by the local clock alone.
    pub async fn win(&self) {
        let mut last_seen = (None, Instant::now());
        loop {
            let attempt = self.claim_if(|lease| {
                if last_seen.0 != lease.metadata.resource_version {
                    last_seen = (lease.metadata.resource_version.clone(), Instant::now());
                }
                last_seen.1.elapsed() >= LEASE_DURATION
            });
            match attempt.await {
                Ok(true) => return,
                Err(error) if !error.is_stale() => {
                    tracing::warn!(%error, "cannot take part in the election")
                }
                _ => {}
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Renews the Lease, and returns once it has lapsed or another replica holds it.
    pub async fn hold(&self) {
        let mut renewed = Instant::now();
        loop {
            let asked = Instant::now() + RENEW_INTERVAL;
            let renewal = async {
                sleep(RENEW_INTERVAL).await;
                self.claim_if(|_| false).await
            };
            match timeout_at(renewed + LEASE_DURATION, renewal).await {
                Ok(Ok(true)) => renewed = asked,
                Ok(Ok(false)) | Err(_) => return,
                Ok(Err(error)) => tracing::warn!(%error, "cannot renew the Lease"),
            }
        }
    }

    /// Frees the Lease, so that a successor need not wait for it to lapse.
    pub async fn resign(&self) {
        let release = async {
            let mut lease = request(self.api.get(&self.name)).await?;
            if holder(&lease) == Some(&self.identity) {
                lease.spec.get_or_insert_default().holder_identity = None;
                request(self.api.replace(&self.name, &PostParams::default(), &lease)).await?;
            }
            Ok::<(), Error>(())
        };
        if let Err(error) = release.await {
            tracing::warn!(%error, "cannot free the Lease");
        }
    }

    /// Takes or renews the Lease, unless another holds it and it has not lapsed.
    async fn claim_if(&self, has_lapsed: impl FnOnce(&Lease) -> bool) -> Result<bool, Error> {
        let mut lease = request(self.api.get_opt(&self.name)).await?.unwrap_or_default();
        self.contacted.store(true, Ordering::Relaxed);
        let is_ours = holder(&lease) == Some(&self.identity);
        if !is_ours && holder(&lease).is_some() && !has_lapsed(&lease) {
            return Ok(false);
        }
        let now = Some(MicroTime(Timestamp::now()));
        let last = lease.spec.take().unwrap_or_default();
        lease.spec = Some(LeaseSpec {
            holder_identity: Some(self.identity.clone()),
            lease_duration_seconds: Some(LEASE_DURATION.as_secs() as i32),
            acquire_time: if is_ours { last.acquire_time } else { now.clone() },
            renew_time: now,
            lease_transitions: Some(
                last.lease_transitions.unwrap_or(0).saturating_add((!is_ours).into()),
            ),
            ..LeaseSpec::default()
        });
        let params = PostParams::default();
        match lease.metadata.name.replace(self.name.clone()) {
            Some(_) => request(self.api.replace(&self.name, &params, &lease)).await?,
            None => request(self.api.create(&params, &lease)).await?,
        };
        Ok(true)
    }
}

fn holder(lease: &Lease) -> Option<&String> {
    lease.spec.as_ref()?.holder_identity.as_ref().filter(|holder| !holder.is_empty())
}

/// The holder of the Lease, once it is seen to renew it.
pub async fn await_renewal(client: Client, name: &str) -> anyhow::Result<String> {
    let api = Api::<Lease>::default_namespaced(client);
    let renewal = async {
        let first = request(api.get_opt(name)).await?;
        loop {
            sleep(POLL_INTERVAL).await;
            let lease = request(api.get_opt(name)).await?;
            if let Some(holder) = lease.as_ref().filter(|_| lease != first).and_then(holder) {
                return Ok(holder.clone());
            }
        }
    };
    let limit = LEASE_DURATION * 3;
    timeout(limit, renewal)
        .await
        .with_context(|| format!("nobody renewed the Lease {name} within {limit:?}"))?
}
