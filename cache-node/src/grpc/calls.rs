//! One call, whether it came alone or on a stream: from its message to the engine and back.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use causalmesh_proto::v1::{
    Entry, GetManyRequest, GetManyResponse, GetResponse, Item, Snapshot, UpdateRequest,
    UpdateResponse, WriteResponse, answer::Response, call::Request, update_request,
};
use causalmesh_protocol::{
    Change, Error, Micros, Mutation, Now, ReadMode, Reply, Version,
    limits::{MAX_TTL, check_request},
};
use futures::{FutureExt, future::BoxFuture};

use super::errors::named;
use crate::{
    engine::{DEFAULT_TIMEOUT, Engine, Pending, Replica},
    metrics::{Api, Operation, Outcome},
};

const MAX_TIMEOUT: Duration = Duration::from_secs(60);

/// A hit is answered without a future.
pub(super) enum Started {
    Done(Response),
    Running(BoxFuture<'static, Response>),
}

enum Shape {
    Get,
    GetMany,
    /// Answered with the very text of this token, by which clients compare snapshots.
    InSnapshot(String),
    Write,
}

enum Work {
    Plain(Shape, Pending),
    Update(BoxFuture<'static, Result<Response, Error>>),
}

pub(super) fn start(
    engine: &Arc<Engine>,
    api: Api,
    request: Request,
    timeout: Option<Duration>,
) -> Started {
    let operation = match request {
        Request::Get(_) | Request::GetMany(_) => Operation::Read,
        Request::Set(_) | Request::SetMany(_) | Request::Delete(_) => Operation::Write,
        Request::Update(_) => Operation::Update,
    };
    let now = engine.now();
    let finish = move |engine: &Engine, result: Result<Response, Error>| {
        let outcome = result.as_ref().map_or_else(Outcome::from, |_| Outcome::Ok);
        engine.metrics.note_request(
            api,
            operation,
            outcome,
            Duration::from_micros(engine.now().steady - now.steady),
        );
        result.unwrap_or_else(|error| Response::Error(named(&error)))
    };
    let deadline = Replica::deadline(now, timeout.unwrap_or(DEFAULT_TIMEOUT).min(MAX_TIMEOUT));
    match engine
        .replica()
        .and_then(|replica| Ok((begin(&replica, request, now, deadline)?, replica)))
    {
        Err(error) => Started::Done(finish(engine, Err(error))),
        Ok((Work::Plain(shape, Pending::Ready(Some(reply))), replica)) => {
            Started::Done(finish(engine, reply.map(|reply| respond(&replica, shape, reply))))
        }
        Ok((work, replica)) => {
            let engine = engine.clone();
            Started::Running(Box::pin(async move {
                let result = match work {
                    Work::Plain(shape, pending) => {
                        pending.await.map(|reply| respond(&replica, shape, reply))
                    }
                    Work::Update(update) => update.await,
                };
                finish(&engine, result)
            }))
        }
    }
}

fn begin(
    replica: &Arc<Replica>,
    request: Request,
    now: Now,
    deadline: Micros,
) -> Result<Work, Error> {
    let (tokens, entries) = match request {
        Request::Get(get) => {
            let pending =
                replica.read(replica.open(&get.tokens)?, vec![get.key], ReadMode::Plain, deadline);
            return Ok(Work::Plain(Shape::Get, pending));
        }
        Request::GetMany(mut get) => {
            let (mode, session) = (read_mode(&get)?, replica.open(&get.tokens)?);
            let snapshot = get.tokens.pop().filter(|_| mode == ReadMode::InSnapshot);
            let shape = snapshot.map_or(Shape::GetMany, Shape::InSnapshot);
            return Ok(Work::Plain(shape, replica.read(session, get.keys, mode, deadline)));
        }
        Request::Update(update) => {
            return begin_update(replica, update, deadline).map(Work::Update);
        }
        Request::Set(set) => {
            (set.tokens, vec![Entry { key: set.key, value: Some(set.value), ttl_ms: set.ttl_ms }])
        }
        Request::SetMany(set) => (set.tokens, set.entries),
        Request::Delete(delete) => (
            delete.tokens,
            delete.keys.into_iter().map(|key| Entry { key, value: None, ttl_ms: 0 }).collect(),
        ),
    };
    let session = replica.open(&tokens)?;
    let mut time = None;
    let mut start = || *time.get_or_insert_with(|| replica.time_of(&session, now));
    let mutations = entries.into_iter().map(|Entry { key, value, ttl_ms }| {
        let expires_at = value.as_ref().and(ttl(ttl_ms)?).map(|ttl| start() + ttl);
        Ok(Mutation { key, value, expires_at })
    });
    let mutations = mutations.collect::<Result<_, Error>>()?;
    Ok(Work::Plain(Shape::Write, replica.write(session, mutations, deadline)))
}

fn read_mode(request: &GetManyRequest) -> Result<ReadMode, Error> {
    match (Snapshot::try_from(request.snapshot), &request.tokens[..]) {
        (Ok(Snapshot::Unspecified), _) => Ok(ReadMode::Plain),
        (Ok(Snapshot::Begin), _) => Ok(ReadMode::BeginSnapshot),
        (Ok(Snapshot::Continue), [token]) if !token.is_empty() => Ok(ReadMode::InSnapshot),
        (Ok(Snapshot::Continue), _) => {
            Err(Error::InvalidRequest("to continue a snapshot, send just the token that began it"))
        }
        (Err(_), _) => Err(Error::InvalidRequest(
            "this node does not know that kind of snapshot: upgrade the node",
        )),
    }
}

fn begin_update(
    replica: &Arc<Replica>,
    UpdateRequest { tokens, key, change }: UpdateRequest,
    deadline: Micros,
) -> Result<BoxFuture<'static, Result<Response, Error>>, Error> {
    let mut bytes = 0;
    let change = match change
        .ok_or(Error::InvalidRequest("the update has no change that this node knows: set one"))?
    {
        update_request::Change::CompareAndSet(swap) => {
            let lengths =
                [&swap.expected, &swap.value].map(|value| value.as_ref().map_or(0, Bytes::len));
            check_request(lengths.map(|length| (&key[..], length)).into_iter())?;
            bytes = lengths.iter().sum();
            Change::CompareAndSet {
                expected: swap.expected,
                value: swap.value,
                ttl: ttl(swap.ttl_ms)?,
            }
        }
        update_request::Change::Increment(step) => Change::Increment(step),
        update_request::Change::ExpireMs(ttl_ms) => Change::Expire(ttl(ttl_ms)?),
        update_request::Change::Invalidate(_) => Change::Invalidate,
    };
    let update = replica.update(
        replica.open(&tokens)?,
        vec![key.clone()],
        bytes,
        deadline,
        move |versions, time| {
            let mutation = change.decide(&key, &versions[0], time)?;
            let after = mutation
                .as_ref()
                .map_or_else(|| versions[0].clone(), |it| it.version(versions[0].stamp, 0));
            let outcome = (mutation.is_some(), item(after, time));
            Ok((mutation.into_iter().collect(), outcome))
        },
    );
    let replica = replica.clone();
    Ok(Box::pin(update.map(move |updated| {
        let (session, (applied, item)) = updated?;
        Ok(Response::Update(UpdateResponse {
            token: replica.seal(&session),
            applied,
            item: Some(item),
        }))
    })))
}

fn ttl(ttl_ms: u64) -> Result<Option<Micros>, Error> {
    if ttl_ms > MAX_TTL / 1000 {
        return Err(Error::InvalidRequest(
            "the time to live is over 100 years: give milliseconds, or 0 for no expiry",
        ));
    }
    Ok((ttl_ms > 0).then_some(ttl_ms * 1000))
}

fn item(version: Version, time: Micros) -> Item {
    match version.expires_at {
        Some(end) if end <= time => Item::default(),
        end => {
            Item { value: version.value, ttl_ms: end.map_or(0, |end| (end - time).div_ceil(1000)) }
        }
    }
}

fn respond(replica: &Replica, shape: Shape, Reply { session, versions, time }: Reply) -> Response {
    let token = || replica.seal(&session);
    let mut items = versions.into_iter().map(|version| item(version, time));
    match shape {
        Shape::Get => Response::Get(GetResponse { token: token(), item: items.next() }),
        Shape::GetMany => {
            Response::GetMany(GetManyResponse { token: token(), items: items.collect() })
        }
        Shape::InSnapshot(token) => {
            Response::GetMany(GetManyResponse { token, items: items.collect() })
        }
        Shape::Write => Response::Write(WriteResponse { token: token() }),
    }
}
