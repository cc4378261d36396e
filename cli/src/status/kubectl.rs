//! A cluster's status from outside its network: the ring from the resource, and each member's
//! figures from this program inside its pod, which has the password and certificates at hand.

use std::{
    env,
    ffi::OsString,
    path::Path,
    process::{Output, Stdio},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail};
use causalmesh_ring::{MAX_MEMBERS, Member, Ring};
use futures::{StreamExt, stream};
use serde::Deserialize;
use tokio::{process::Command, time::timeout};

use super::report::{Health, Node, Report};

const RESOURCE: &str = "causalmeshclusters.causalmesh.io";
/// What kubectl may take on top of the node.
const KUBECTL_TIME: Duration = Duration::from_secs(15);
const PODS_AT_ONCE: usize = 16;

#[derive(clap::Args)]
#[command(next_help_heading = "Kubernetes")]
#[group(id = "kubernetes", conflicts_with = "address")]
pub struct Kubectl {
    /// A CausalMeshCluster to ask through kubectl [default: the namespace's only one]
    name: Option<String>,
    /// Its namespace
    #[arg(short, long, value_name = "NAME")]
    namespace: Option<OsString>,
    /// The kubeconfig context to use
    #[arg(long, value_name = "NAME")]
    context: Option<OsString>,
    /// The kubeconfig file to use
    #[arg(long, value_name = "FILE")]
    kubeconfig: Option<OsString>,
}

#[derive(Deserialize)]
struct List {
    items: Vec<Resource>,
}

#[derive(Deserialize)]
struct Resource {
    metadata: Metadata,
    spec: Spec,
    status: Option<Status>,
}

#[derive(Deserialize)]
struct Metadata {
    name: String,
}

#[derive(Deserialize)]
struct Spec {
    replicas: i32,
}

#[derive(Deserialize)]
struct Status {
    ring: Option<Ring>,
}

impl Kubectl {
    pub fn is_meant(&self) -> bool {
        let program = env::args_os().next().unwrap_or_default();
        let is_plugin =
            Path::new(&program).file_name().is_some_and(|name| name == "kubectl-causalmesh");
        is_plugin || self.name.is_some() || self.flags().next().is_some()
    }

    pub async fn report(&self, wait: Duration) -> Result<Report> {
        let Resource { metadata: Metadata { name }, spec, status } = self.resource(wait).await?;
        let ring = status.and_then(|status| status.ring);
        let ring = ring.with_context(|| {
            format!("{name} has no ring yet: see `kubectl describe cmc {name}`")
        })?;
        // A pod that is wanted and not in the ring is what the caller is most likely looking for.
        let absent = (0..spec.replicas.clamp(0, MAX_MEMBERS as i32) as u8)
            .filter(|&slot| ring.member(slot).is_none())
            .map(|slot| Member { slot, ..Member::default() });
        let nodes = stream::iter(ring.members.iter().cloned().chain(absent))
            .map(|member| self.node(&name, member, wait))
            .buffered(PODS_AT_ONCE);
        let nodes = nodes.collect().await;
        Ok(Report { cluster_id: ring.cluster_id, epoch: ring.epoch, nodes })
    }

    async fn resource(&self, wait: Duration) -> Result<Resource> {
        if let Some(name) = &self.name {
            return parse(
                &self.run(&["get", &format!("{RESOURCE}/{name}"), "--output=json"], wait).await?,
            );
        }
        let List { mut items } =
            parse(&self.run(&["get", RESOURCE, "--output=json"], wait).await?)?;
        if items.len() > 1 {
            let names: Vec<_> = items.into_iter().map(|item| item.metadata.name).collect();
            bail!("name one of the namespace's clusters: {}", names.join(", "));
        }
        items
            .pop()
            .context("the namespace has no CausalMeshCluster: choose another with --namespace")
    }

    async fn node(&self, cluster: &str, member: Member, wait: Duration) -> Node {
        let pod = member.pod.unwrap_or_else(|| format!("{cluster}-{}", member.slot));
        let health = self
            .health(&pod, wait)
            .await
            .unwrap_or_else(|error| Health::unreachable(format!("{error:#}")));
        Node {
            slot: member.slot.into(),
            address: member.client_address,
            pod: Some(pod),
            machine: member.machine,
            health,
        }
    }

    async fn health(&self, pod: &str, wait: Duration) -> Result<Health> {
        let (pod, limit) =
            (format!("pod/{pod}"), format!("--timeout={}ms", wait.as_millis().max(1)));
        let status = ["causalmesh", "status", "--single", "--output=json", &limit];
        let exec = [&["exec", &pod, "--container=causalmesh", "--"], &status[..]].concat();
        let output = self.run(&exec, wait).await?;
        // An unwell node's report comes with a failing exit status.
        let mut report: Report =
            serde_json::from_slice(&output.stdout).or_else(|_| parse(&output))?;
        Ok(report.nodes.pop().context("the pod reported no node")?.health)
    }

    fn flags(&self) -> impl Iterator<Item = [OsString; 2]> {
        let flags = [
            ("--namespace", &self.namespace),
            ("--context", &self.context),
            ("--kubeconfig", &self.kubeconfig),
        ];
        flags.into_iter().filter_map(|(flag, value)| Some([flag.into(), value.clone()?]))
    }

    async fn run(&self, arguments: &[&str], wait: Duration) -> Result<Output> {
        let mut kubectl = Command::new("kubectl");
        kubectl
            .args(self.flags().flatten())
            .args(arguments)
            .stdin(Stdio::null())
            .kill_on_drop(true);
        let wait = wait + KUBECTL_TIME;
        let output = timeout(wait, kubectl.output())
            .await
            .map_err(|_| anyhow!("kubectl did not answer within {wait:?}"))?;
        output.context("cannot run kubectl (put it on the PATH, or name a node with --address)")
    }
}

fn parse<T: serde::de::DeserializeOwned>(output: &Output) -> Result<T> {
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr);
        let cause = complaint
            .lines()
            .find_map(|line| line.strip_prefix("error: "))
            .or(complaint.lines().last());
        bail!("{}", cause.unwrap_or("kubectl failed"));
    }
    serde_json::from_slice(&output.stdout).context("cannot read kubectl's output")
}
