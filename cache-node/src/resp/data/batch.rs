//! Runs neighbouring commands of a pipeline as one step, and apart if they fail together.
//!
//! One step keeps their order by itself. Were each run alone and at once, a hit could be answered
//! from an older state than the miss before it.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use causalmesh_protocol::{Error, Micros, Mutation, ReadMode, Session};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::sleep;

use super::{
    Op,
    plan::{Plan, answer_reads, start_reads, update},
};
use crate::{
    engine::{DEFAULT_TIMEOUT, Pending, Replica},
    metrics::{Api, Outcome},
    resp::{Port, reply::Reply},
};

/// For commands that have another way. The more keys they share, the likelier is a conflict.
const ATTEMPTS: usize = 3;
/// Redis never says that it is busy, so its clients are made to wait instead.
const OVERLOAD_PAUSE: Duration = Duration::from_millis(10);
const READS_AT_ONCE: usize = 16;

pub(in crate::resp) struct Batch<'a> {
    port: &'a Port,
    /// Those that have not been answered.
    ops: &'a [Op],
    /// How many of them to try together.
    step: usize,
    started: Micros,
}

impl<'a> Batch<'a> {
    pub fn new(port: &'a Port, ops: &'a [Op]) -> Self {
        Self { port, ops, step: ops.len(), started: port.node.engine.now().steady }
    }

    /// Answers at least one more command, if any is left.
    pub async fn next_replies(&mut self) -> Option<Vec<Reply>> {
        if self.ops.is_empty() {
            return None;
        }
        let deadline = Replica::deadline(self.port.node.engine.now(), DEFAULT_TIMEOUT);
        loop {
            let (ops, later) = self.ops.split_at(self.step.min(self.ops.len()));
            let replies = match self.run(ops, deadline).await {
                Ok(replies) => {
                    self.count(ops.iter().zip(replies.iter().map(outcome_of)));
                    replies
                }
                Err(error) if ops.len() > 1 && may_pass_apart(&error) => {
                    self.step = ops.len() / 2;
                    continue;
                }
                Err(Error::Overloaded) if self.port.node.engine.now().steady < deadline => {
                    sleep(OVERLOAD_PAUSE).await;
                    continue;
                }
                Err(error) => ops.iter().map(|op| self.answer_despite(op, &error)).collect(),
            };
            (self.ops, self.step) = (later, 2 * ops.len());
            return Some(replies);
        }
    }

    async fn run(&self, ops: &[Op], deadline: Micros) -> Result<Vec<Reply>, Error> {
        if ops.iter().all(|op| op.operation().is_none()) {
            return Ok(answer_reads(ops, Vec::new(), 0));
        }
        let replica = self.port.node.engine.replica()?;
        if ops.iter().all(Op::only_reads) {
            let read = start_reads(&replica, ops, deadline).await?;
            return Ok(answer_reads(ops, read.versions, read.time));
        }
        // Boxed, so that hits do not move this state about.
        Box::pin(self.run_writes(&replica, ops, deadline)).await
    }

    async fn run_writes(
        &self,
        replica: &Arc<Replica>,
        ops: &[Op],
        deadline: Micros,
    ) -> Result<Vec<Reply>, Error> {
        let plan = Plan::of(ops);
        if !plan.is_conditional {
            return plan.write(replica, ops, deadline).await;
        }
        let deletes = ops.iter().any(|op| matches!(op, Op::Delete(_)));
        let has_other_way = deletes || (ops.len() > 1 && plan.keys > 1);
        let attempts = if has_other_way { ATTEMPTS } else { usize::MAX };
        let updated = if let ([key], 1) = (&plan.inputs[..], plan.keys) {
            let Port { node, hot_keys, .. } = self.port;
            hot_keys.update(&node.engine, key.clone(), ops.to_vec(), attempts, deadline).await
        } else {
            update(replica, plan.inputs, ops.to_vec(), attempts, deadline).await
        };
        match (updated, ops) {
            (Err(error), [Op::Delete(keys)]) if may_pass_apart(&error) => {
                Ok(vec![delete_regardless(replica, keys, deadline).await?])
            }
            (updated, _) => updated,
        }
    }

    /// A hit needs nothing that its neighbours lacked.
    fn answer_despite(&self, op: &Op, error: &Error) -> Reply {
        let ops = std::slice::from_ref(op);
        let replies = if op.operation().is_none() {
            Some(answer_reads(ops, Vec::new(), 0))
        } else if op.only_reads()
            && let Ok(replica) = self.port.node.engine.replica()
            && let Pending::Ready(Some(Ok(read))) = start_reads(&replica, ops, 0)
        {
            Some(answer_reads(ops, read.versions, read.time))
        } else {
            None
        };
        let reply = replies.and_then(|mut replies| replies.pop());
        self.count([(op, reply.as_ref().map_or_else(|| error.into(), outcome_of))].into_iter());
        reply.unwrap_or_else(|| error.clone().into())
    }

    fn count<'b>(&self, outcomes: impl Iterator<Item = (&'b Op, Outcome)>) {
        let engine = &self.port.node.engine;
        let took = Duration::from_micros(engine.now().steady - self.started);
        for (op, outcome) in outcomes {
            if let Some(operation) = op.operation() {
                engine.metrics.note_request(Api::Resp, operation, outcome, took);
            }
        }
    }
}

fn outcome_of(reply: &Reply) -> Outcome {
    if matches!(reply, Reply::Error(_)) { Outcome::Rejected } else { Outcome::Ok }
}

/// Nothing was written, and one key, or their number, may be to blame.
fn may_pass_apart(error: &Error) -> bool {
    matches!(
        error,
        Error::Conflict
            | Error::Unreadable(_)
            | Error::TooManyKeys(_)
            | Error::RequestTooLarge(_)
            | Error::ReplyTooLarge
    )
}

/// Deletes keys that cannot be read together, or that keep changing. The count is of a moment before.
async fn delete_regardless(
    replica: &Replica,
    keys: &[Bytes],
    deadline: Micros,
) -> Result<Reply, Error> {
    let mut keys = keys.to_vec();
    keys.sort();
    keys.dedup();
    let is_present = |key: Bytes| async move {
        match replica.read(Session::Shared, vec![key], ReadMode::Plain, deadline).await {
            Err(Error::Unreadable(_)) => Ok(true),
            read => read.map(|read| read.versions[0].value_at(read.time).is_some()),
        }
    };
    let found = stream::iter(keys.clone()).map(is_present).buffer_unordered(READS_AT_ONCE);
    let found: Vec<_> = found.try_collect().await?;
    replica
        .write(Session::Shared, keys.into_iter().map(Mutation::delete).collect(), deadline)
        .await?;
    Ok(Reply::count(found.into_iter().filter(|&is_present| is_present).count()))
}
