//! What nodes send each other (rule 2).

use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};

use crate::{Clock, DecodeError, Slot, Write, limits::MAX_SLOTS};

const FORMAT: u8 = 1;
const WRITE: u8 = 0;
const ROUND: u8 = 1;
const STABLE: u8 = 2;

/// In a ring of N, `hop` is 0 at the node where a message starts and 2N-1 at its tail.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Message {
    /// Goes round once, into every I-cache.
    Write { hop: u8, write: Arc<Write> },
    /// Follows the writes of `origin` round the ring, and then goes round again. By then it has
    /// been behind every write within `clock` on every link.
    Round { hop: u8, origin: Slot, clock: Clock },
    /// From a tail to all: every node holds the writes within this clock.
    Stable(Clock),
}

impl Message {
    /// About the memory that it takes.
    pub(crate) fn weight(&self) -> usize {
        size_of::<Self>() + if let Self::Write { write, .. } = self { write.weight() } else { 0 }
    }

    pub fn encode_all(messages: &[Self]) -> Bytes {
        let mut out = Vec::with_capacity(messages.iter().map(Self::weight).sum());
        out.put_u8(FORMAT);
        for message in messages {
            match message {
                Self::Write { hop, write } => {
                    out.put_slice(&[WRITE, *hop]);
                    write.encode(&mut out);
                }
                Self::Round { hop, origin, clock } => {
                    out.put_slice(&[ROUND, *hop, *origin]);
                    clock.encode(&mut out);
                }
                Self::Stable(clock) => {
                    out.put_u8(STABLE);
                    clock.encode(&mut out);
                }
            }
        }
        out.into()
    }

    pub fn decode_all(mut input: Bytes) -> Result<Vec<Self>, DecodeError> {
        match input.try_get_u8()? {
            FORMAT => {}
            format => return Err(DecodeError::UnknownFormat(format)),
        }
        let mut messages = Vec::new();
        while input.has_remaining() {
            messages.push(match input.try_get_u8()? {
                WRITE => Self::Write {
                    hop: input.try_get_u8()?,
                    write: Arc::new(Write::decode(&mut input)?),
                },
                ROUND => {
                    let (hop, origin) = (input.try_get_u8()?, input.try_get_u8()?);
                    if usize::from(origin) >= MAX_SLOTS {
                        return Err(DecodeError::Damaged);
                    }
                    Self::Round { hop, origin, clock: Clock::decode(&mut input)? }
                }
                STABLE => Self::Stable(Clock::decode(&mut input)?),
                _ => return Err(DecodeError::Damaged),
            });
        }
        Ok(messages)
    }
}
