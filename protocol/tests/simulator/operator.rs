//! The operator's own ring function, fed with what the pods would report.

use std::{rc::Rc, time::Duration};

use causalmesh_protocol::{Micros, Slot};
use causalmesh_ring::{self as ring, Change, Member, Probation, Report, Ring, next_ring};

use crate::{
    plan::{MILLISECOND, SECOND},
    pods::{Phase, PodId},
    tally::Reached,
    world::{Event, Input, World},
};

const CLUSTER_ID: &str = "simulated";
const REPORT_INTERVAL: Micros = 250 * MILLISECOND;

/// A ring as a pod knows it.
#[derive(Debug, Default)]
pub struct View {
    pub epoch: u64,
    members: Vec<(Slot, PodId)>,
}

impl View {
    pub fn slots(&self) -> Vec<Slot> {
        self.members.iter().map(|&(slot, _)| slot).collect()
    }

    pub fn pod_in(&self, slot: Slot) -> Option<PodId> {
        self.members.iter().find(|member| member.0 == slot).map(|&(_, pod)| pod)
    }
}

pub struct Operator {
    ring: Ring,
    probation: Probation,
    published: Rc<View>,
}

impl Operator {
    pub fn new() -> Self {
        let ring = Ring { cluster_id: CLUSTER_ID.into(), ..Ring::default() };
        Self { ring, probation: Probation::default(), published: Rc::default() }
    }
}

impl World {
    /// Every slot has a running node, and each of them follows the ring of them all.
    pub fn is_ring_whole(&self) -> bool {
        let View { epoch, members } = &*self.operator.published;
        members.len() == usize::from(self.plan.nodes)
            && members.iter().map(|&(_, pod)| &self.pods[pod]).all(|pod| {
                pod.phase == Phase::Running && pod.process.is_some() && pod.view.epoch == *epoch
            })
    }

    pub fn operate(&mut self) {
        self.schedule(REPORT_INTERVAL, Event::Operator);
        let has_nothing_to_do = self.trouble.is_over(self.now) && self.is_ring_whole();
        if has_nothing_to_do || self.now < self.trouble.operator_down_until {
            return;
        }
        let pods: Vec<_> = (0..self.pods.len()).filter_map(|pod| self.observe(pod)).collect();
        let Operator { ring, probation, .. } = &mut self.operator;
        let decision = next_ring(ring, probation, &pods, Duration::from_micros(self.now));
        (*ring, *probation) = (decision.ring, decision.probation);
        for change in &decision.changes {
            let failed = matches!(change, Change::Left(_, departure) if departure.is_failure());
            self.tally.note_if(failed, Reached::FailedMemberDropped);
        }
        if !decision.changes.is_empty() {
            self.publish();
        }
    }

    fn publish(&mut self) {
        let Ring { epoch, members, .. } = &self.operator.ring;
        self.tally.note_if(*epoch > 1, Reached::RingChange);
        let pod = |member: &Member| member.pod_uid.as_ref().and_then(|uid| uid.parse().ok());
        let members =
            members.iter().map(|member| (member.slot, pod(member).expect("it has a UID")));
        let view = Rc::new(View { epoch: *epoch, members: members.collect() });
        for pod in 0..self.pods.len() {
            let is_late = self.trouble.is_on && self.dice.chance(0.3);
            let delay = self.dice.up_to(if is_late { 2 * SECOND } else { self.plan.latency });
            self.schedule(delay, Event::Pod(pod, Input::View(view.clone())));
        }
        self.operator.published = view;
    }

    fn observe(&self, id: PodId) -> Option<ring::Pod> {
        let pod = &self.pods[id];
        let members = &pod.view.members;
        let place =
            members.iter().position(|&(_, member)| member == id).filter(|_| members.len() > 1);
        let link = |steps: usize, is_outgoing: bool| {
            let (slot, neighbour) = members[(place? + steps) % members.len()];
            let (from, to) = if is_outgoing { (pod.slot, slot) } else { (slot, pod.slot) };
            let link = self.network.links[usize::from(from)][usize::from(to)];
            let is_broken = self.now < link.cut_until.max(link.stalled_until);
            Some(ring::Link { slot, down: is_broken || !self.is_responsive(neighbour) })
        };
        matches!(pod.phase, Phase::Running | Phase::Terminating).then(|| ring::Pod {
            member: Member { slot: pod.slot, pod_uid: Some(id.to_string()), ..Member::default() },
            terminating: pod.phase == Phase::Terminating,
            report: self.is_responsive(id).then(|| Report {
                received_at: Duration::from_micros(self.now),
                cluster_id: CLUSTER_ID.into(),
                pod_uid: id.to_string(),
                epoch: pod.view.epoch,
                draining: pod.phase == Phase::Terminating,
                store_up: self.now >= self.trouble.store_down_until,
                store_id: 0,
                predecessor: link(members.len().saturating_sub(1), false),
                successor: link(1, true),
            }),
        })
    }

    pub fn is_responsive(&self, pod: PodId) -> bool {
        let pod = &self.pods[pod];
        pod.phase != Phase::Removed && self.now >= pod.down_until.max(pod.frozen_until)
    }
}
