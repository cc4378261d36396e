//! Commands that take a session from one node to another: `CM.*` and `WAIT`.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use causalmesh_protocol::{Error, Mutation, ReadMode};
use futures::future::BoxFuture;

use super::{Action, Client, counted, integer, lowered, owned, strings};
use crate::{
    engine::{DEFAULT_TIMEOUT, Engine, Pending, Replica},
    metrics::Operation,
    peer::count_settled,
    resp::{
        Port,
        data::{Expiry, Unit},
        parser::Arguments,
        reply::Reply,
    },
};

const SETTLE_TIMEOUT: Duration = Duration::from_millis(1900);
const MAX_WAIT: Duration = Duration::from_secs(60);

/// A command that carries its session.
pub(in crate::resp) struct Call {
    tokens: Vec<Bytes>,
    work: Work,
}

enum Work {
    /// With no keys, it only joins the tokens.
    Read(Vec<Bytes>),
    Write(Vec<Mutation>, Option<Expiry>),
}

impl Call {
    /// Writes take effect in the order of these calls.
    pub fn start(self, engine: &Arc<Engine>) -> BoxFuture<'static, Reply> {
        let operation = match self.work {
            Work::Read(_) => Operation::Read,
            Work::Write(..) => Operation::Write,
        };
        let started = engine.replica().and_then(|replica| Ok((self.begin(&replica)?, replica)));
        counted(engine, operation, async move {
            let (pending, replica) = started?;
            let done = pending.await?;
            let token = Reply::bulk(replica.seal(&done.session));
            if done.versions.is_empty() {
                return Ok(token);
            }
            let values =
                done.versions.iter().map(|it| Reply::value(it.value_at(done.time).cloned()));
            Ok(Reply::Array([token].into_iter().chain(values).collect()))
        })
    }

    fn begin(self, replica: &Replica) -> Result<Pending, Error> {
        let (session, now) = (replica.open(&self.tokens)?, replica.now());
        let deadline = Replica::deadline(now, DEFAULT_TIMEOUT);
        Ok(match self.work {
            Work::Read(keys) => replica.read(session, keys, ReadMode::Plain, deadline),
            Work::Write(mut mutations, expiry) => {
                let end = expiry.map(|expiry| expiry.end(replica.time_of(&session, now)));
                mutations.iter_mut().for_each(|mutation| mutation.expires_at = end);
                replica.write(session, mutations, deadline)
            }
        })
    }
}

fn call(request: Arguments, work: Work) -> Result<Action, Reply> {
    Ok(Action::Call(Call { tokens: vec![owned(&request[1])], work }))
}

pub(super) fn get(_: &mut Client, _: &Arc<Port>, request: Arguments) -> Result<Action, Reply> {
    call(request, Work::Read(request.from(2).map(owned).collect()))
}

pub(super) fn set(_: &mut Client, _: &Arc<Port>, request: Arguments) -> Result<Action, Reply> {
    let unit = match (request.from(4).next().map(lowered).as_deref(), request.count()) {
        (None, _) => None,
        (Some("ex"), 6) => Some(Unit::Seconds),
        (Some("px"), 6) => Some(Unit::Milliseconds),
        _ => return Err(Reply::SYNTAX_ERROR),
    };
    let expiry = unit.map(|unit| strings::positive_expiry(request, &request[5], Expiry::In, unit));
    let mutation = Mutation::set(owned(&request[2]), owned(&request[3]));
    call(request, Work::Write(vec![mutation], expiry.transpose()?))
}

pub(super) fn set_many(_: &mut Client, _: &Arc<Port>, request: Arguments) -> Result<Action, Reply> {
    let pairs = strings::pairs(request, 2)?.into_iter();
    call(request, Work::Write(pairs.map(|(key, value)| Mutation::set(key, value)).collect(), None))
}

pub(super) fn delete(_: &mut Client, _: &Arc<Port>, request: Arguments) -> Result<Action, Reply> {
    call(request, Work::Write(request.from(2).map(owned).map(Mutation::delete).collect(), None))
}

pub(super) fn merge(_: &mut Client, _: &Arc<Port>, request: Arguments) -> Result<Action, Reply> {
    let tokens = request.from(1).map(owned).collect();
    Ok(Action::Call(Call { tokens, work: Work::Read(Vec::new()) }))
}

pub(super) fn export(_: &mut Client, port: &Arc<Port>, _: Arguments) -> Result<Action, Reply> {
    Ok(settle(port, None))
}

pub(super) fn resume(
    _: &mut Client,
    port: &Arc<Port>,
    request: Arguments,
) -> Result<Action, Reply> {
    Ok(settle(port, Some(owned(&request[1]))))
}

/// Waits until the node shows everybody the writes of `token`, or else of the shared session.
fn settle(port: &Port, token: Option<Bytes>) -> Action {
    let engine = port.node.engine.clone();
    Action::Alone(counted(&port.node.engine, Operation::Read, async move {
        let replica = engine.replica()?;
        let Some(token) = token else {
            let settled = replica.settle(replica.shared_session(), SETTLE_TIMEOUT).await?;
            return Ok(Reply::bulk(replica.seal(&settled.session)));
        };
        let session = replica.open(&[token])?;
        replica.settle(session, SETTLE_TIMEOUT).await.map(|_| Reply::OK)
    }))
}

pub(super) fn wait(_: &mut Client, port: &Arc<Port>, request: Arguments) -> Result<Action, Reply> {
    let enough = usize::try_from(integer(&request[1])?).unwrap_or(0);
    let limit = match integer(&request[2]).map(u64::try_from) {
        Ok(Ok(0)) => MAX_WAIT,
        Ok(Ok(millis)) => Duration::from_millis(millis).min(MAX_WAIT),
        Ok(Err(_)) => return Err(Reply::error("ERR timeout is negative")),
        Err(_) => return Err(Reply::error("ERR timeout is not an integer or out of range")),
    };
    let node = port.node.clone();
    Ok(Action::Alone(Box::pin(async move {
        count_settled(&node, enough, limit).await.map_or_else(Reply::from, Reply::count)
    })))
}
