//! Sends appends in the order of their calls, without waiting for replies in between.

use std::{collections::VecDeque, sync::Arc};

use causalmesh_protocol::{Claim, Outcome, Proposal, StoreId};
use futures::{
    FutureExt,
    future::{BoxFuture, ready},
};
use tokio::{
    sync::{mpsc, oneshot},
    task::unconstrained,
    time::{Instant, timeout_at},
};

use super::{Connection, Failure, lane::Lane};
use crate::{
    StoreError,
    error::{overloaded, timed_out},
    layout::{CALL_TIMEOUT, MAX_QUEUED_CALLS},
    log::Batch,
};

/// Appends that are sent and not answered. A connection must be able to queue as many.
pub(crate) const MAX_IN_FLIGHT: usize = 256;

type Answer = Result<Vec<Outcome>, StoreError>;

pub(super) struct Appender {
    queue: mpsc::Sender<Job>,
}

struct Job {
    batch: Arc<Batch>,
    called: Instant,
    answer: oneshot::Sender<Answer>,
    is_resent: bool,
}

impl Appender {
    pub fn start<C: Connection>(lane: Lane<C>) -> Self {
        let (queue, jobs) = mpsc::channel(MAX_QUEUED_CALLS);
        tokio::spawn(Pipeline { lane: Arc::new(lane), in_flight: VecDeque::new() }.run(jobs));
        Self { queue }
    }

    pub fn append(
        &self,
        id: StoreId,
        claim: Claim,
        proposals: Arc<[Proposal]>,
    ) -> BoxFuture<'static, Answer> {
        let batch = match Batch::new(id, claim, proposals) {
            Ok(Some(batch)) => Arc::new(batch),
            other => return ready(other.map(|_| Vec::new())).boxed(),
        };
        let called = Instant::now();
        let (answer, answered) = oneshot::channel();
        let queued = self
            .queue
            .try_send(Job { batch, called, answer, is_resent: false })
            .map_err(|_| overloaded());
        Box::pin(async move {
            queued?;
            let answer = timeout_at(called + CALL_TIMEOUT, answered).await;
            answer.ok().and_then(Result::ok).unwrap_or_else(|| Err(timed_out()))
        })
    }
}

struct Pipeline<C> {
    lane: Arc<Lane<C>>,
    /// Oldest first, as the replies come.
    in_flight: VecDeque<Sent<C>>,
}

struct Sent<C> {
    job: Job,
    connection: Arc<C>,
    reply: BoxFuture<'static, Result<Vec<Outcome>, Failure>>,
}

impl<C: Connection> Pipeline<C> {
    async fn run(mut self, mut jobs: mpsc::Receiver<Job>) {
        loop {
            let (is_idle, has_room) =
                (self.in_flight.is_empty(), self.in_flight.len() < MAX_IN_FLIGHT);
            // Left-over replies of a closed connection are at hand, and must not wait for a new one.
            let is_closed = self.in_flight.front().is_some_and(|sent| sent.connection.is_closed());
            tokio::select! {
                biased;
                result = async { (&mut self.in_flight[0].reply).await }, if !is_idle => self.finish(result).await,
                Some(job) = jobs.recv(), if has_room && !is_closed => self.send(job).await,
                else => return,
            }
        }
    }

    async fn send(&mut self, job: Job) {
        let called = job.called;
        let connection = match self.lane.connection(called).await {
            Ok(_) if called.elapsed() >= CALL_TIMEOUT => return job.end(Err(timed_out())),
            Ok(connection) => connection,
            Err(error) => return job.end(Err(error)),
        };
        let (lane, batch, server) =
            (Arc::clone(&self.lane), Arc::clone(&job.batch), Arc::clone(&connection));
        let mut reply =
            async move { lane.reply(&server, called, server.append(&batch)).await }.boxed();
        // The first poll sends it, provided that Tokio does not make the task yield instead.
        if let Some(result) = unconstrained(&mut reply).now_or_never() {
            reply = ready(result).boxed();
        }
        self.in_flight.push_back(Sent { job, connection, reply });
    }

    async fn finish(&mut self, result: Result<Vec<Outcome>, Failure>) {
        let Sent { job, connection, .. } =
            self.in_flight.pop_front().expect("the reply was to the oldest append");
        let failure = match result {
            Err(failure) if failure.spoils_connection() => failure,
            result => return job.end(result.map_err(StoreError::from)),
        };
        let count = self
            .in_flight
            .iter()
            .take_while(|sent| Arc::ptr_eq(&sent.connection, &connection))
            .count();
        let followers: Vec<Job> = self.in_flight.drain(..count).map(|sent| sent.job).collect();
        if matches!(failure, Failure::ScriptsLost) && !job.is_resent {
            for job in [job].into_iter().chain(followers) {
                self.send(Job { is_resent: true, ..job }).await;
            }
            return;
        }
        // Nothing else is sent again here: only the caller may know that an append was sent twice,
        // or it would take a refusal of the second for proof that the first did not happen.
        let error = StoreError::from(failure);
        let unknown = match &error {
            StoreError::Unavailable(_) => error.clone(),
            other => StoreError::Unavailable(other.to_string()),
        };
        job.end(Err(error));
        followers.into_iter().for_each(|job| job.end(Err(unknown.clone())));
    }
}

impl Job {
    fn end(self, answer: Answer) {
        // The caller may have stopped waiting.
        let _ = self.answer.send(answer);
    }
}
