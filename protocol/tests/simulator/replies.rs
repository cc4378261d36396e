//! Follows each request to its reply, and has the checker judge that.

use std::rc::Rc;

use causalmesh_protocol::{
    Error, Mutation, Outcome, Proposal, ReadMode, Reply, Session, Stamp, StoreRequest,
};

use crate::{
    checker::{COUNTER, Cut, Key, Past, Verdict, ensure, key_of, name},
    clients::{Asker, ClientId, Context, Open, Request, Task, decide},
    pods::Process,
    tally::Reached,
    world::World,
};

const MAX_TOKEN_LEN: usize = 1024;

impl World {
    /// For an append, the pasts of its writers. A node numbers writes in the order of their arrival.
    pub fn writers_of(
        &mut self,
        process: &mut Process,
        request: &StoreRequest,
    ) -> Verdict<Option<Rc<[Past]>>> {
        let StoreRequest::Append { id, proposals } = request else { return Ok(None) };
        if let Some(pasts) = process.appends.get(id) {
            self.tally.note(Reached::ResentAppend);
            return Ok(Some(pasts.clone()));
        }
        let pasts = proposals.iter().map(|Proposal { write, .. }| {
            let client =
                process.unsent.pop_front().ok_or("a write that had failed was proposed")?;
            let open = self.clients.each[client].open.as_mut().expect("it waits for its write");
            let Task::Write { mutations, .. } = &open.request.task else { unreachable!() };
            let last_of = |key| mutations.iter().rfind(|asked| asked.key == key);
            let is_proposed = |asked: &Mutation| write.mutations.iter().any(|m| m.key == asked.key);
            ensure!(
                write.mutations.iter().all(|m| last_of(&m.key) == Some(m))
                    && mutations.iter().all(is_proposed),
                "{mutations:?} were proposed as {write:?}"
            );
            open.proposed = Some((write.dot(), write.stamp));
            Ok(open.past)
        });
        let pasts: Rc<[Past]> = pasts.collect::<Verdict<_>>()?;
        process.appends.insert(*id, pasts.clone());
        Ok(Some(pasts))
    }

    pub fn handle_reply(
        &mut self,
        process: &mut Process,
        client: ClientId,
        reply: Result<Reply, Error>,
    ) -> Verdict {
        self.trace(|_| format!("client {client} gets {reply:?}"));
        let open = self.clients.each[client].open.take().ok_or("a request got two replies")?;
        process.unsent.retain(|&writer| writer != client);
        self.wake(client);
        self.clients.each[client].has_succeeded = reply.is_ok();
        let reply = match reply {
            Ok(reply) => reply,
            Err(error) => return self.handle_failure(process, client, open, &error),
        };
        let mut snapshot = None;
        let past = match &open.request.task {
            Task::Write { mutations, update } => {
                let is_increment = matches!(update, Some((COUNTER, ..)));
                self.tally.note_if(is_increment, Reached::Increment);
                self.check_write(process, &open, mutations, &reply)?
            }
            Task::Read { keys, mode: ReadMode::InSnapshot } => {
                return self.check_snapshot_read(process, client, keys, &reply);
            }
            Task::Read { keys, mode } => {
                let cut = self.check_read(process, Cut::after(open.past), keys, &reply)?;
                self.tally.note_if(reply.session == Session::Shared, Reached::SharedSessionRead);
                if *mode == ReadMode::BeginSnapshot {
                    snapshot = Some(self.clients.snapshots.len());
                    self.clients.snapshots.push(cut);
                } else if *mode == ReadMode::Settle {
                    self.tally.note(Reached::Settled);
                    process.shared_past.join(&cut.past);
                }
                cut.past
            }
            Task::Update(key, _) => {
                self.clients.each[client].next = self.follow_up(process, &open, &reply)?;
                self.check_read(process, Cut::after(open.past), &[*key], &reply)?.past
            }
        };
        match &reply.session {
            Session::Shared => process.shared_past.join(&past),
            Session::Token(token) => {
                let text = process.sealer.seal(token);
                ensure!(text.len() <= MAX_TOKEN_LEN, "a token has {} bytes", text.len());
                let token = Some((text, process.store_id));
                self.clients.each[client].context = Context { token, past, snapshot };
            }
        }
        Ok(())
    }

    fn check_read(
        &mut self,
        process: &Process,
        mut cut: Cut,
        keys: &[Key],
        reply: &Reply,
    ) -> Verdict<Cut> {
        let Some(checker) = self.checker_for(process.store_id) else { return Ok(cut) };
        checker.check_read(&mut cut, keys, reply)?;
        let (mut is_expired, mut is_dropped) = (false, false);
        for (&key, version) in keys.iter().zip(&reply.versions) {
            is_expired |= version.value.is_some() && version.value_at(reply.time).is_none();
            is_dropped |= version.dot().is_none()
                && (Stamp::from_bits(1)..=version.stamp).contains(&checker.latest(key));
        }
        self.tally.note(Reached::CheckedRead);
        self.tally.note_if(is_expired, Reached::ExpiredValueRead);
        self.tally.note_if(is_dropped, Reached::DroppedKeyRead);
        Ok(cut)
    }

    fn check_snapshot_read(
        &mut self,
        process: &Process,
        client: ClientId,
        keys: &[Key],
        reply: &Reply,
    ) -> Verdict {
        let snapshot = self.clients.each[client].context.snapshot.expect("it is in a transaction");
        let cut = self.check_read(process, self.clients.snapshots[snapshot], keys, reply)?;
        self.clients.snapshots[snapshot] = cut;
        let is_old = keys.iter().zip(&reply.versions).any(|(&key, version)| {
            process.node.resident(&name(key)).is_some_and(|current| current.stamp > version.stamp)
        });
        self.tally.note(Reached::SnapshotRead);
        self.tally.note_if(is_old, Reached::SnapshotReadOfOldVersion);
        Ok(())
    }

    /// Returns the writer's new past.
    fn check_write(
        &mut self,
        process: &Process,
        open: &Open,
        mutations: &[Mutation],
        reply: &Reply,
    ) -> Verdict<Past> {
        let (dot, stamp) = open.proposed.ok_or("an acknowledged write was never proposed")?;
        let is_folded = matches!(&reply.session, Session::Token(token) if token.own_writes() == 0)
            && !process.node.frontier().contains(dot);
        let is_outside = self.pods[open.request.pod].view.pod_in(dot.slot).is_none();
        self.tally.note(Reached::AcknowledgedWrite);
        self.tally.note_if(is_folded, Reached::FoldedToken);
        self.tally.note_if(is_outside, Reached::WriteOutsideTheRing);
        let Some(checker) = self.checker_for(process.store_id) else { return Ok(open.past) };
        checker.past_after(key_of(&mutations[0]), stamp)
    }

    /// The write that follows an update's fresh read, if any.
    fn follow_up(&self, process: &Process, open: &Open, reply: &Reply) -> Verdict<Option<Request>> {
        let Request { pod, asker, task: Task::Update(key, change) } = open.request.clone() else {
            unreachable!()
        };
        let current = &reply.versions[0];
        ensure!(
            current.stamp >= open.stored || self.checker_for(process.store_id).is_none(),
            "a fresh read is behind the store: {current:?} after {:?}",
            open.stored
        );
        let asker = if asker == Asker::Shared { asker } else { Asker::Own };
        Ok(decide(key, &change, reply)?.map(|(mutation, condition)| {
            let update = Some((key, change, condition));
            Request { pod, asker, task: Task::Write { mutations: vec![mutation], update } }
        }))
    }

    fn handle_failure(
        &mut self,
        process: &Process,
        client: ClientId,
        Open { request, proposed, .. }: Open,
        error: &Error,
    ) -> Verdict {
        if let Some((dot, stamp)) = proposed
            && *error != Error::OutcomeUnknown
            && self.checker_for(process.store_id).is_some()
        {
            let logged = self.store.logged(dot).filter(|logged| logged.0 == stamp);
            ensure!(
                matches!(
                    (error, logged),
                    (Error::Conflict, Some((_, Outcome::Conflict)))
                        | (Error::ClockSkew, Some((_, Outcome::BadStamp)))
                ),
                "a write failed with {error:?} and is logged as {logged:?}"
            );
        }
        let state = match (error, request.task) {
            (Error::Conflict, Task::Write { update: Some((key, change, _)), .. }) => {
                let retry = Request { task: Task::Update(key, change), ..request };
                self.clients.each[client].next = Some(retry);
                Reached::Conflict
            }
            (Error::SnapshotExpired, Task::Read { mode: ReadMode::InSnapshot, .. }) => {
                self.clients.each[client].context.snapshot = None;
                return Ok(());
            }
            _ if self.plan.is_calm => return Err(format!("{error:?}, though nothing had failed")),
            (Error::ClockSkew, Task::Write { .. }) => Reached::RefusedStamp,
            (Error::OutcomeUnknown, Task::Write { .. }) => Reached::UnknownOutcome,
            (Error::Overloaded, _) => Reached::Overloaded,
            (Error::StoreUnavailable | Error::DeadlineExceeded, _) => Reached::TimedOut,
            (Error::NotServing, _) => Reached::Stopped,
            (_, task) => return Err(format!("{task:?} failed with {error:?}")),
        };
        self.tally.note(state);
        Ok(())
    }
}
