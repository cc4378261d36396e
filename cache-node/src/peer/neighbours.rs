//! Whether a node hears its predecessor and its successor. The operator asks.

use std::time::{Duration, Instant};

use causalmesh_proto::peer::{LinkReport, LinkState};
use causalmesh_ring::Member;
use tokio::sync::watch;

/// A neighbour that has been silent for this long is down.
const SILENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(super) enum Side {
    Predecessor,
    Successor,
}

pub(super) struct Neighbour {
    member: Member,
    /// When it was last heard, or else when it became a neighbour.
    since: Instant,
    state: LinkState,
}

/// Receivers are told when a neighbour or its state changes, but not when a silence grows too long.
#[derive(Default)]
pub(crate) struct Neighbours(watch::Sender<[Option<Neighbour>; 2]>);

impl Neighbours {
    /// The predecessor, then the successor.
    pub fn reports(&self) -> [Option<LinkReport>; 2] {
        self.0.borrow().each_ref().map(|neighbour| {
            let Neighbour { member, since, state } = neighbour.as_ref()?;
            let state = if since.elapsed() > SILENCE { LinkState::Down } else { *state };
            Some(LinkReport { slot: member.slot.into(), state: state.into() })
        })
    }

    pub(super) fn changes(&self) -> watch::Receiver<[Option<Neighbour>; 2]> {
        self.0.subscribe()
    }

    pub(super) fn is(&self, side: Side, slot: u8) -> bool {
        self.0.borrow()[side as usize]
            .as_ref()
            .is_some_and(|neighbour| neighbour.member.slot == slot)
    }

    pub(super) fn replace(&self, members: Option<[&Member; 2]>) {
        self.0.send_modify(|neighbours| {
            for (side, neighbour) in neighbours.iter_mut().enumerate() {
                *neighbour = members.map(|members| {
                    let member = members[side].clone();
                    let same = neighbour.take().filter(|known| known.member == member);
                    same.unwrap_or(Neighbour {
                        member,
                        since: Instant::now(),
                        state: LinkState::Unspecified,
                    })
                });
            }
        });
    }

    /// Does nothing unless `slot` is the neighbour on that side.
    pub(super) fn note(&self, side: Side, slot: u8, state: LinkState) {
        self.0.send_if_modified(|neighbours| {
            let Some(neighbour) =
                neighbours[side as usize].as_mut().filter(|it| it.member.slot == slot)
            else {
                return false;
            };
            neighbour.since = Instant::now();
            std::mem::replace(&mut neighbour.state, state) != state
        });
    }
}
