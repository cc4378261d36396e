//! What a run of commands needs from the engine, and running it there as one step.

use std::{collections::HashSet, sync::Arc};

use bytes::Bytes;
use causalmesh_protocol::{Error, Micros, Mutation, ReadMode, Session, Version};

use super::{
    Op,
    view::{Answers, Draft},
};
use crate::{
    engine::{Pending, Replica},
    metrics::Operation,
    resp::reply::Reply,
};

impl Op {
    /// `None` if it names no key.
    pub(super) fn operation(&self) -> Option<Operation> {
        match self {
            Self::Reply(_) => None,
            Self::Query(..) | Self::GetMany(_) | Self::Exists(_) => Some(Operation::Read),
            Self::SetMany(_) => Some(Operation::Write),
            Self::Set { .. } if self.is_plain_set() => Some(Operation::Write),
            // What a block writes must agree with what it read.
            Self::Block(ops) => ops
                .iter()
                .filter_map(Self::operation)
                .reduce(|one, other| if one == other { one } else { Operation::Update }),
            _ => Some(Operation::Update),
        }
    }

    pub(super) fn only_reads(&self) -> bool {
        self.operation().is_none_or(|operation| operation == Operation::Read)
    }

    /// Visits each key in the order of use, with the new value if it is set whatever it held.
    fn visit<'a>(&'a self, visitor: &mut impl FnMut(&'a Bytes, Option<&'a Bytes>)) {
        match self {
            Self::Reply(_) => {}
            Self::Set { key, value, .. } => visitor(key, self.is_plain_set().then_some(value)),
            Self::SetMany(pairs) => pairs.iter().for_each(|(key, value)| visitor(key, Some(value))),
            Self::GetMany(keys) | Self::Exists(keys) | Self::Delete(keys) => {
                keys.iter().for_each(|key| visitor(key, None));
            }
            Self::Query(key, _)
            | Self::GetAndDelete(key)
            | Self::GetAndExpire(key, _)
            | Self::Increment(key, _)
            | Self::Expire(key, ..)
            | Self::Persist(key) => visitor(key, None),
            Self::Block(ops) => ops.iter().for_each(|op| op.visit(visitor)),
        }
    }

    fn value_bytes(&self) -> usize {
        match self {
            Self::Set { value, .. } => value.len(),
            Self::SetMany(pairs) => pairs.iter().map(|(_, value)| value.len()).sum(),
            Self::Block(ops) => ops.iter().map(Self::value_bytes).sum(),
            _ => 0,
        }
    }
}

/// Starts the one read of commands that only read.
pub(super) fn start_reads(replica: &Replica, ops: &[Op], deadline: Micros) -> Pending {
    let mut keys = Vec::with_capacity(ops.len());
    ops.iter().for_each(|op| op.visit(&mut |key, _| keys.push(key.clone())));
    replica.read(Session::Shared, keys, ReadMode::Plain, deadline)
}

pub(super) fn answer_reads(ops: &[Op], versions: Vec<Version>, time: Micros) -> Vec<Reply> {
    let mut answers = Answers { versions: versions.into_iter(), time };
    ops.iter().map(|op| op.apply(&mut answers)).collect()
}

/// For commands of which some write.
pub(super) struct Plan {
    /// The keys that are used before the commands have set them.
    pub inputs: Vec<Bytes>,
    /// A write depends on an input, which the store must then supply and check.
    pub is_conditional: bool,
    /// How many keys the commands name.
    pub keys: usize,
}

impl Plan {
    pub fn of(ops: &[Op]) -> Self {
        let (mut named, mut set) = (HashSet::new(), HashSet::new());
        let (mut inputs, mut is_conditional) = (Vec::new(), false);
        for op in ops {
            let is_update = op.operation() == Some(Operation::Update);
            op.visit(&mut |key, value| {
                let is_new = named.insert(key);
                if value.is_some() {
                    set.insert(key);
                } else if !set.contains(key) {
                    is_conditional |= is_update;
                    inputs.extend(is_new.then(|| key.clone()));
                }
            });
        }
        Self { inputs, is_conditional, keys: named.len() }
    }

    /// Takes the inputs from the cache, and writes whatever the store holds by then.
    pub async fn write(
        self,
        replica: &Replica,
        ops: &[Op],
        deadline: Micros,
    ) -> Result<Vec<Reply>, Error> {
        let read = replica.read(Session::Shared, self.inputs.clone(), ReadMode::Plain, deadline);
        let read = read.await?;
        let (mutations, replies) = decide(ops, &self.inputs, &read.versions, read.time);
        if !mutations.is_empty() {
            replica.write(Session::Shared, mutations, deadline).await?;
        }
        Ok(replies)
    }
}

/// Takes the inputs from the store. Fails with [`Error::Conflict`] if they change under each of `attempts`.
pub(super) async fn update(
    replica: &Arc<Replica>,
    inputs: Vec<Bytes>,
    ops: Vec<Op>,
    mut attempts: usize,
    deadline: Micros,
) -> Result<Vec<Reply>, Error> {
    let (keys, bytes) = (inputs.clone(), ops.iter().map(Op::value_bytes).sum());
    let update = replica.update(Session::Shared, keys, bytes, deadline, move |versions, time| {
        attempts = attempts.checked_sub(1).ok_or(Error::Conflict)?;
        Ok(decide(&ops, &inputs, versions, time))
    });
    Ok(update.await?.1)
}

fn decide(
    ops: &[Op],
    inputs: &[Bytes],
    versions: &[Version],
    time: Micros,
) -> (Vec<Mutation>, Vec<Reply>) {
    let mut draft = Draft::new(inputs, versions, time);
    let replies = ops.iter().map(|op| op.apply(&mut draft)).collect();
    (draft.into_mutations(), replies)
}
