//! The order in which concurrent writes win, as far as reads reveal it.

use std::collections::{BTreeMap, HashMap, VecDeque};

use crate::{
    causality::{Causality, Link},
    history::OpId,
};

/// Why one operation must be ordered before another.
#[derive(Clone, Copy)]
pub(crate) enum Reason<'a> {
    Causal(Link<'a>),
    /// This operation had both writes in its past, and got the later one for this key.
    Preferred(OpId, &'a str),
}

#[derive(Default)]
pub(crate) struct Arbitration<'a> {
    /// By winner, then loser.
    defeats: BTreeMap<(OpId, OpId), Reason<'a>>,
}

impl<'a> Arbitration<'a> {
    pub fn record(&mut self, winner: OpId, loser: OpId, witness: OpId, key: &'a str) {
        self.defeats.entry((winner, loser)).or_insert(Reason::Preferred(witness, key));
    }

    fn before<'s>(
        &'s self,
        causality: &'s Causality<'a>,
        later: OpId,
    ) -> impl Iterator<Item = (OpId, Reason<'a>)> {
        let causes =
            causality.links(later).iter().map(|&(earlier, link)| (earlier, Reason::Causal(link)));
        causes.chain(
            self.defeats
                .range((later, 0)..(later + 1, 0))
                .map(|(&(_, loser), &reason)| (loser, reason)),
        )
    }

    /// A cycle among the first `count` operations, if no order agrees with all defeats and with
    /// causality. Each step gives the reason why it follows the one before.
    pub fn cycle(
        &self,
        causality: &Causality<'a>,
        count: usize,
    ) -> Option<Vec<(Reason<'a>, OpId)>> {
        let start = self.operation_on_cycle(causality, count)?;
        let mut onward: HashMap<OpId, (Reason<'a>, OpId)> = HashMap::new();
        let mut queue = VecDeque::from([start]);
        while !onward.contains_key(&start) {
            let later = queue.pop_front().expect("the start is on a cycle");
            for (earlier, reason) in self.before(causality, later) {
                onward.entry(earlier).or_insert_with(|| {
                    queue.push_back(earlier);
                    (reason, later)
                });
            }
        }
        Some(
            std::iter::successors(Some(onward[&start]), |(_, next)| {
                (*next != start).then(|| onward[next])
            })
            .collect(),
        )
    }

    /// A depth-first search, with its own stack since sessions are long.
    fn operation_on_cycle(&self, causality: &Causality<'a>, count: usize) -> Option<OpId> {
        #[derive(Clone, Copy, PartialEq)]
        enum Visit {
            New,
            Open,
            Done,
        }
        let mut visits = vec![Visit::New; count];
        for root in 0..count {
            if visits[root] == Visit::Done {
                continue;
            }
            visits[root] = Visit::Open;
            let mut stack = vec![(root, self.before(causality, root))];
            while let Some((current, rest)) = stack.last_mut() {
                match rest.next().map(|(earlier, _)| (earlier, visits[earlier])) {
                    Some((earlier, Visit::Open)) => return Some(earlier),
                    Some((earlier, Visit::New)) => {
                        visits[earlier] = Visit::Open;
                        stack.push((earlier, self.before(causality, earlier)));
                    }
                    Some((_, Visit::Done)) => {}
                    None => {
                        visits[*current] = Visit::Done;
                        stack.pop();
                    }
                }
            }
        }
        None
    }
}
