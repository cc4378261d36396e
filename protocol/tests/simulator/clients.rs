//! The workload: what clients ask, and of which node.

use bytes::Bytes;
use causalmesh_protocol::{
    Change, Condition, Dot, Error, Micros, Mutation, Now, Read, ReadMode, Reply, Session, Stamp,
    StoreId, WriteRequest,
};

use crate::{
    checker::{COUNTER, Cut, Key, Past, Verdict, ensure, name},
    plan::{MILLISECOND, Plan, SECOND},
    pods::{PodId, Process},
    tally::Reached,
    world::{Event, World},
};

const MAX_PARKED: usize = 8;

pub type ClientId = usize;

#[derive(Clone, Copy, Debug)]
pub enum Operation {
    Read,
    Write,
    Increment,
    /// Any other conditional write.
    Update,
    Transaction,
    NewSession,
    /// Leaves a copy of the session for any client to take up later: a fork, or a token in a cookie.
    Park,
    Resume,
    Join,
    /// A read, write or update by the node's shared session.
    Shared,
    ExportShared,
    ImportShared,
}

impl Operation {
    pub const OPTIONAL: &[(Self, usize)] = &[
        (Self::Read, 10),
        (Self::Increment, 3),
        (Self::Update, 2),
        (Self::Transaction, 4),
        (Self::NewSession, 1),
        (Self::Park, 2),
        (Self::Resume, 1),
        (Self::Join, 2),
        (Self::Shared, 5),
        (Self::ExportShared, 1),
        (Self::ImportShared, 1),
    ];
}

/// What a function hands to the next, and the checker's record of it.
#[derive(Clone, Debug, Default)]
pub struct Context {
    /// With the store that sealed it. `None` in a new session.
    pub token: Option<(String, StoreId)>,
    pub past: Past,
    /// An index into `Clients::snapshots`, while the token names a snapshot.
    pub snapshot: Option<usize>,
}

#[derive(Clone, Debug)]
pub enum Task {
    Read {
        keys: Vec<Key>,
        mode: ReadMode,
    },
    /// The fresh read of a conditional write.
    Update(Key, Change),
    Write {
        mutations: Vec<Mutation>,
        /// What it came from, to be tried again on a conflict.
        update: Option<(Key, Change, Condition)>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Asker {
    Own,
    /// Its own token and this parked one.
    JoinedWith(usize),
    Shared,
    /// The shared session's token, which becomes its own.
    Exported,
}

#[derive(Clone, Debug)]
pub struct Request {
    pub pod: PodId,
    pub asker: Asker,
    pub task: Task,
}

/// A request that has no reply yet.
#[derive(Debug)]
pub struct Open {
    pub request: Request,
    pub past: Past,
    deadline: Micros,
    /// For an update, the stamp that its key had in the store when it began.
    pub stored: Stamp,
    /// For a write, its names once it is in an append.
    pub proposed: Option<(Dot, Stamp)>,
}

#[derive(Default)]
pub struct Client {
    pub context: Context,
    pub open: Option<Open>,
    /// The next step of a conditional write.
    pub next: Option<Request>,
    /// Its last reply was no error.
    pub has_succeeded: bool,
}

pub struct Clients {
    pub each: Vec<Client>,
    pub requests_left: usize,
    pub snapshots: Vec<Cut>,
    parked: Vec<Context>,
}

impl Clients {
    pub fn new(plan: &Plan) -> Self {
        Self {
            each: (0..plan.clients).map(|_| Client::default()).collect(),
            requests_left: plan.requests,
            snapshots: Vec::new(),
            parked: Vec::new(),
        }
    }

    pub fn are_idle(&self) -> bool {
        self.each.iter().all(|client| client.open.is_none())
    }

    pub fn is_overdue(&self, pod: PodId, now: Micros) -> bool {
        let mut open = self.each.iter().filter_map(|client| client.open.as_ref());
        open.any(|open| open.request.pod == pod && open.deadline <= now)
    }

    /// Ends the wait of all who wait for `pod`, and returns them.
    pub fn abandon(&mut self, pod: PodId) -> Vec<ClientId> {
        let clients = self.each.iter_mut().enumerate();
        clients
            .filter_map(|(id, client)| {
                client.open.take_if(|open| open.request.pod == pod).and(Some(id))
            })
            .collect()
    }
}

/// What `change` writes after a fresh read of `key`, and on what condition.
pub fn decide(key: Key, change: &Change, read: &Reply) -> Verdict<Option<(Mutation, Condition)>> {
    let (key, current) = (name(key), &read.versions[0]);
    let mutation = change.decide(&key, current, read.time).map_err(|error| error.to_string())?;
    let condition = Condition { key, stamp: current.stamp, value: current.value.clone() };
    Ok(mutation.map(|mutation| (mutation, condition)))
}

impl World {
    /// Schedules the client's next request. Most follow at once, to race with the ring.
    pub fn wake(&mut self, client: ClientId) {
        let scale = if self.dice.chance(0.05) { 50 } else { self.dice.pick(&[0, 1, 1, 4]) };
        let pause = self.dice.up_to(scale * self.plan.latency);
        self.schedule(pause, Event::Client(client));
    }

    pub fn step_client(&mut self, client: ClientId) -> Verdict {
        if self.clients.requests_left == 0 {
            return Ok(());
        }
        self.disturb();
        let can_serve =
            |world: &Self, pod| world.is_responsive(pod) && world.pods[pod].process.is_some();
        let pods: Vec<_> = (0..self.pods.len()).filter(|&pod| can_serve(self, pod)).collect();
        if pods.is_empty() {
            self.schedule(SECOND / 2, Event::Client(client));
            return Ok(());
        }
        let next = self.clients.each[client].next.take().filter(|next| pods.contains(&next.pod));
        let request = next.unwrap_or_else(|| {
            let (asker, task) = self.choose(client);
            Request { pod: self.dice.pick(&pods), asker, task }
        });
        self.clients.requests_left -= 1;
        self.send(client, request)
    }

    pub fn send(&mut self, client: ClientId, request: Request) -> Verdict {
        self.drive(request.pod, |world, process, now| {
            match world.open_session(process, client, request.asker)? {
                Some((session, past)) => world.submit(process, now, client, request, session, past),
                None => {
                    world.tally.note(Reached::ForeignToken);
                    world.clients.each[client].context = Context::default();
                    world.wake(client);
                    Ok(())
                }
            }
        })
    }

    fn submit(
        &mut self,
        process: &mut Process,
        now: Now,
        client: ClientId,
        request: Request,
        session: Session,
        past: Past,
    ) -> Verdict {
        self.trace(|_| format!("client {client} asks {request:?} with {session:?}"));
        let timeout = match self.trouble.is_on {
            true if self.dice.chance(0.2) => 50 * MILLISECOND,
            true => 2 * SECOND,
            false => 10 * SECOND,
        };
        let deadline = now.steady + timeout;
        let (mut stored, node) = (Stamp::ZERO, &mut process.node);
        let reply = match &request.task {
            Task::Read { keys, mode } => {
                let keys = keys.iter().copied().map(name).collect();
                node.handle_read(now, Read { session, keys, mode: *mode, deadline }, || client)
            }
            &Task::Update(key, _) => {
                stored = self.checker.as_ref().map_or(stored, |checker| checker.latest(key));
                let read = Read { session, keys: vec![name(key)], mode: ReadMode::Fresh, deadline };
                node.handle_read(now, read, || client)
            }
            Task::Write { mutations, update } => {
                let conditions = update.iter().map(|(.., condition)| condition.clone()).collect();
                let mutations = mutations.clone();
                process.unsent.push_back(client);
                node.handle_write(
                    now,
                    WriteRequest { session, mutations, conditions, deadline },
                    client,
                );
                None
            }
        };
        self.clients.each[client].open =
            Some(Open { request, past, deadline, stored, proposed: None });
        reply.map_or(Ok(()), |reply| self.handle_reply(process, client, reply))
    }

    /// `None` if a token is from another store.
    fn open_session(
        &self,
        process: &Process,
        client: ClientId,
        asker: Asker,
    ) -> Verdict<Option<(Session, Past)>> {
        let own = &self.clients.each[client].context;
        let contexts = match asker {
            Asker::Shared => return Ok(Some((Session::Shared, process.shared_past))),
            Asker::Exported => {
                return Ok(Some((
                    Session::Token(process.node.shared_token()),
                    process.shared_past,
                )));
            }
            Asker::Own => &[own][..],
            Asker::JoinedWith(parked) => &[own, &self.clients.parked[parked]],
        };
        let tokens = || contexts.iter().filter_map(|context| context.token.as_ref());
        let is_foreign = tokens().any(|(_, id)| *id != process.store_id);
        let opened = process.sealer.open_all(&tokens().map(|(text, _)| text).collect::<Vec<_>>());
        ensure!(
            opened.as_ref().err() == is_foreign.then_some(&Error::ForeignToken),
            "opening {contexts:?} gave {opened:?}"
        );
        let mut past = Past::default();
        contexts.iter().for_each(|context| past.join(&context.past));
        Ok(opened.ok().map(|token| (Session::Token(token), past)))
    }

    fn choose(&mut self, client: ClientId) -> (Asker, Task) {
        if let Some(snapshot) = self.clients.each[client].context.snapshot {
            if self.dice.chance(0.2) {
                self.park(client);
            }
            if self.dice.chance(0.8) {
                return (Asker::Own, self.some_read(ReadMode::InSnapshot));
            }
            // The branches have joined, so whatever any of them read comes before the commit.
            let context = &mut self.clients.each[client].context;
            context.past.join(&self.clients.snapshots[snapshot].past);
            context.snapshot = None;
            self.tally.note(Reached::Commit);
            return (Asker::Own, self.some_write());
        }
        let parked = self.clients.parked.len();
        let parked = (parked > 0).then(|| self.dice.index(parked));
        match (self.dice.pick(&self.plan.operations), parked) {
            (Operation::Read, _) => return (Asker::Own, self.some_read(ReadMode::Plain)),
            (Operation::Write, _) => return (Asker::Own, self.some_write()),
            (Operation::Increment, _) => {
                return (Asker::Own, Task::Update(COUNTER, Change::Increment(1)));
            }
            (Operation::Update, _) => return (Asker::Own, self.some_update()),
            (Operation::Transaction, _) => {
                return (Asker::Own, self.some_read(ReadMode::BeginSnapshot));
            }
            (Operation::Shared, _) => return (Asker::Shared, self.some_task()),
            (Operation::ExportShared, _) => {
                return (Asker::Exported, Task::Read { keys: Vec::new(), mode: ReadMode::Settle });
            }
            (Operation::ImportShared, _) => {
                return (Asker::Own, self.some_read(ReadMode::Settle));
            }
            (Operation::Join, Some(parked)) => {
                self.tally.note(Reached::FanIn);
                return (Asker::JoinedWith(parked), self.some_task());
            }
            (Operation::Resume, Some(parked)) => {
                let context = self.clients.parked[parked].clone();
                self.tally.note(Reached::ParkedToken);
                self.tally.note_if(context.snapshot.is_some(), Reached::SnapshotBranch);
                self.clients.each[client].context = context;
            }
            (Operation::Park | Operation::Join | Operation::Resume, _) => self.park(client),
            (Operation::NewSession, _) => self.clients.each[client].context = Context::default(),
        }
        self.choose(client)
    }

    fn park(&mut self, client: ClientId) {
        let Clients { each, parked, .. } = &mut self.clients;
        if parked.len() == MAX_PARKED {
            parked.swap_remove(self.dice.index(MAX_PARKED));
        }
        parked.push(each[client].context.clone());
    }

    fn some_task(&mut self) -> Task {
        match self.dice.index(8) {
            0 => self.some_update(),
            1..4 => self.some_write(),
            _ => self.some_read(ReadMode::Plain),
        }
    }

    /// Keys may repeat.
    fn some_keys(&mut self) -> Vec<Key> {
        (0..self.dice.pick(&[1, 1, 2, 3])).map(|_| self.dice.index(self.plan.keys)).collect()
    }

    fn some_read(&mut self, mode: ReadMode) -> Task {
        let mut keys = self.some_keys();
        keys.extend(self.dice.chance(0.1).then_some(COUNTER));
        Task::Read { keys, mode }
    }

    fn some_write(&mut self) -> Task {
        let mutations = self.some_keys().into_iter().map(|key| {
            let value = self.some_value();
            let ttl = self.some_ttl().filter(|_| value.is_some());
            let expires_at = ttl.map(|ttl| self.store.now + ttl);
            Mutation { key: name(key), value, expires_at }
        });
        Task::Write { mutations: mutations.collect(), update: None }
    }

    fn some_update(&mut self) -> Task {
        let key = self.dice.index(self.plan.keys);
        let change = match self.dice.index(3) {
            0 => Change::Invalidate,
            1 => Change::Expire(self.some_ttl()),
            _ => {
                let expected = self.store.version(&name(key)).value;
                Change::CompareAndSet { expected, value: self.some_value(), ttl: self.some_ttl() }
            }
        };
        Task::Update(key, change)
    }

    /// `None` deletes. No two values are alike.
    fn some_value(&mut self) -> Option<Bytes> {
        self.dice.chance(0.75).then(|| {
            let mut value = self.unique().to_string().into_bytes();
            value.resize(value.len() + self.dice.pick(&[0, 0, 0, 0, 30, 400]), b'.');
            value.into()
        })
    }

    fn some_ttl(&mut self) -> Option<Micros> {
        self.dice.chance(0.25).then(|| 1 + self.dice.up_to(30 * self.plan.latency))
    }
}
