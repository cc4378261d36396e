//! Who is in the ring: from the resource's status, or from a file.

mod file;
mod kubernetes;

use causalmesh_ring::{Member, Ring};

use crate::{Options, error::NodeError, watched::Watched};

/// The ring's cluster id is empty until it is known, and its epoch zero until one is published.
pub(crate) async fn watch_ring(options: &Options) -> Result<Watched<Ring>, NodeError> {
    match (&options.ring_file, &options.cluster, &options.namespace) {
        (Some(path), ..) => Ok(file::watch(path.clone())?),
        (None, Some(name), Some(namespace)) => kubernetes::watch(namespace, name).await,
        _ => Err(NodeError::Options("give --ring-file, or --cluster and --namespace".into())),
    }
}

/// How a ring names this process.
#[derive(Clone, Debug)]
pub(crate) struct Seat {
    pub slot: u8,
    pub pod_uid: Option<String>,
}

impl Seat {
    /// False for this slot's entry if it names an earlier or later pod.
    fn is(&self, member: &Member) -> bool {
        member.slot == self.slot && (self.pod_uid.is_none() || member.pod_uid == self.pod_uid)
    }

    pub fn is_in(&self, ring: &Ring) -> bool {
        ring.members.iter().any(|member| self.is(member))
    }

    /// The ring's slots in order, without this one if another pod has it.
    pub fn slots(&self, ring: &Ring) -> Vec<u8> {
        let members =
            ring.members.iter().filter(|member| member.slot != self.slot || self.is(member));
        members.map(|member| member.slot).collect()
    }

    /// The predecessor and the successor. `None` outside the ring, or alone in it.
    pub fn neighbours<'a>(&self, ring: &'a Ring) -> Option<[&'a Member; 2]> {
        let count = ring.members.len();
        let index = ring.members.iter().position(|member| self.is(member)).filter(|_| count > 1)?;
        Some([count - 1, 1].map(|steps| &ring.members[(index + steps) % count]))
    }
}
