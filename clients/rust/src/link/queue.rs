//! The calls of one stream, from their encoding to their answer.
//!
//! A `BatchRequest` is its calls laid end to end, so each caller encodes its own straight into the
//! next message and keeps the request for a retry. Whatever has gathered when the connection is
//! ready goes out as one message.

use std::{
    collections::VecDeque,
    task::{Context, Poll, Waker},
};

use bytes::Bytes;
use causalmesh_proto::v1::{Answer, Call, answer::Response};
use parking_lot::Mutex;
use prost::Message;
use slab::Slab;
use tokio::sync::oneshot;

use super::{Failure, Outcome};
use crate::Error;

/// The key of the field `BatchRequest.calls`.
const CALL_KEY: u8 = 1 << 3 | 2;
/// A message takes no more calls beyond this size, but a larger call goes whole.
const MESSAGE_BYTES: usize = 256 << 10;
const FIRST_MESSAGE_CAPACITY: usize = 4 << 10;
const MAX_UNSENT_BYTES: usize = 64 << 20;
const MAX_OPEN_CALLS: usize = 1 << 16;

type Caller = oneshot::Sender<Outcome>;

#[derive(Default)]
pub(super) struct Queue {
    unsent: VecDeque<Vec<u8>>,
    unsent_bytes: usize,
    /// How many messages the connection has taken.
    sent: u64,
    /// By call id: who waits, and the number of the call's message. A call stays here until it is
    /// answered, even if its caller has left, so a late answer cannot meet a reused id.
    open: Slab<(Caller, u64)>,
    unary_calls: usize,
    closed: bool,
    sender: Option<Waker>,
    /// The last response woke several callers, who may be about to call again.
    expects_more: bool,
}

pub(super) fn push(queue: &Mutex<Queue>, call: &mut Call) -> oneshot::Receiver<Outcome> {
    let (caller, answer) = oneshot::channel();
    let sender = queue.lock().push(call, caller);
    if let Some(sender) = sender {
        sender.wake();
    }
    answer
}

impl Queue {
    fn push(&mut self, call: &mut Call, caller: Caller) -> Option<Waker> {
        if let Err(refusal) = self.admit() {
            let _ = caller.send(Err(refusal));
            return None;
        }
        call.id = self.open.vacant_key() as u64;
        let len = call.encoded_len();
        let framed_len = 1 + prost::length_delimiter_len(len) + len;
        if self.unsent.back().is_none_or(|message| message.len() + framed_len > MESSAGE_BYTES) {
            self.unsent.push_back(Vec::with_capacity(framed_len.max(FIRST_MESSAGE_CAPACITY)));
        }
        let message = self.unsent.back_mut().expect("a message was just ensured");
        message.push(CALL_KEY);
        call.encode_length_delimited(message).expect("a vector grows");
        self.unsent_bytes += framed_len;
        self.open.insert((caller, self.sent + self.unsent.len() as u64));
        self.sender.take()
    }

    fn admit(&self) -> Result<(), Failure> {
        if self.closed {
            return Err(Failure::Known(Error::Unavailable(
                "the connection to the node is closing".into(),
            )));
        }
        if self.open.len() + self.unary_calls >= MAX_OPEN_CALLS
            || self.unsent_bytes >= MAX_UNSENT_BYTES
        {
            let message =
                "65,536 calls or 64 MiB are waiting for one node: make fewer calls at once";
            return Err(Failure::Known(Error::Overloaded(message.into())));
        }
        Ok(())
    }

    /// The next message for the connection, or `None` to close the stream.
    pub fn poll_message(&mut self, cx: &mut Context<'_>) -> Poll<Option<Bytes>> {
        // The scheduler runs a task that was just woken ahead of those that were ready before, so
        // the first of many callers would get a message to itself. One turn lets the others in.
        if self.unsent.len() == 1 && std::mem::take(&mut self.expects_more) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        if let Some(message) = self.unsent.pop_front() {
            self.unsent_bytes -= message.len();
            self.sent += 1;
            return Poll::Ready(Some(message.into()));
        }
        if self.closed && self.unary_calls == 0 {
            return Poll::Ready(None);
        }
        self.sender = Some(cx.waker().clone());
        Poll::Pending
    }

    /// Pairs answers with their callers, to be woken once the lock is free.
    pub fn settle(&mut self, answers: Vec<Answer>, answered: &mut Vec<(Caller, Outcome)>) {
        self.expects_more = self.open.len() > 1;
        for Answer { id, response } in answers {
            let Some((caller, _)) = self.open.try_remove(id as usize) else { continue };
            let outcome = match response {
                Some(Response::Error(error)) => {
                    Err(Failure::Known(Error::from_code(error.code(), error.message)))
                }
                Some(response) => Ok(response),
                None => Err(Failure::Lost("the node's answer is empty".into())),
            };
            answered.push((caller, outcome));
        }
    }

    /// Ends every open call of a closed queue, and tells apart those that never left.
    pub fn fail(&mut self, cause: &str) {
        self.unsent.clear();
        self.unsent_bytes = 0;
        for (caller, message) in self.open.drain() {
            let cause = cause.to_owned();
            let failure = if message > self.sent {
                Failure::Known(Error::Unavailable(cause))
            } else {
                Failure::Lost(cause)
            };
            let _ = caller.send(Err(failure));
        }
    }

    pub fn close(&mut self) {
        self.closed = true;
        self.wake_to_close();
    }

    pub fn begin_unary(&mut self) -> Result<(), Failure> {
        self.admit()?;
        self.unary_calls += 1;
        Ok(())
    }

    pub fn end_unary(&mut self) {
        self.unary_calls -= 1;
        self.wake_to_close();
    }

    fn wake_to_close(&mut self) {
        if let Some(sender) = self.sender.take_if(|_| self.closed) {
            sender.wake();
        }
    }
}

#[cfg(test)]
mod tests {
    use causalmesh_proto::v1::{BatchRequest, SetRequest, call::Request};

    use super::*;

    fn set(queue: &Mutex<Queue>, value_len: usize) -> oneshot::Receiver<Outcome> {
        let set = SetRequest { value: vec![7; value_len].into(), ..SetRequest::default() };
        push(queue, &mut Call { request: Some(Request::Set(set)), ..Call::default() })
    }

    fn next_ids(queue: &Mutex<Queue>) -> Poll<Option<Vec<u64>>> {
        let ids = |message| {
            BatchRequest::decode(message).unwrap().calls.iter().map(|call| call.id).collect()
        };
        queue
            .lock()
            .poll_message(&mut Context::from_waker(Waker::noop()))
            .map(|message| message.map(ids))
    }

    #[test]
    fn ready_calls_share_a_message_that_is_cut_by_bytes() {
        let queue = Mutex::default();
        let _answers = [8, 8, 1 << 20, 8, 8].map(|len| set(&queue, len));
        for ids in [vec![0, 1], vec![2], vec![3, 4]] {
            assert_eq!(next_ids(&queue), Poll::Ready(Some(ids)));
        }
        assert_eq!(next_ids(&queue), Poll::Pending);
    }

    #[test]
    fn only_a_call_that_never_left_is_known_to_have_failed() {
        let queue = Mutex::default();
        let mut sent = set(&queue, 8);
        assert!(next_ids(&queue).is_ready());
        let mut unsent = set(&queue, 8);
        queue.lock().close();
        queue.lock().fail("reset");
        assert_eq!(sent.try_recv().unwrap(), Err(Failure::Lost("reset".into())));
        assert_eq!(
            unsent.try_recv().unwrap(),
            Err(Failure::Known(Error::Unavailable("reset".into())))
        );
        assert_eq!(next_ids(&queue), Poll::Ready(None));
    }

    #[test]
    fn a_closed_queue_sends_what_it_has_and_outlasts_unary_calls() {
        let queue = Mutex::default();
        let _answer = set(&queue, 8);
        queue.lock().begin_unary().unwrap();
        queue.lock().close();
        assert!(matches!(
            set(&queue, 8).try_recv().unwrap(),
            Err(Failure::Known(Error::Unavailable(_)))
        ));
        assert_eq!(next_ids(&queue), Poll::Ready(Some(vec![0])));
        assert_eq!(next_ids(&queue), Poll::Pending);
        queue.lock().end_unary();
        assert_eq!(next_ids(&queue), Poll::Ready(None));
    }

    #[test]
    fn a_full_queue_refuses_calls() {
        let queue = Mutex::default();
        let _answers = [8 << 20; 8].map(|len| set(&queue, len));
        assert!(matches!(
            set(&queue, 8).try_recv().unwrap(),
            Err(Failure::Known(Error::Overloaded(_)))
        ));
    }
}
