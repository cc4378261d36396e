//! Prost's codec, with a limit on what one message may turn into.
//!
//! An empty key takes 2 bytes on the wire and 32 in memory. So a large message is first walked,
//! without allocating, to count its items.

use std::{any::TypeId, marker::PhantomData};

use prost::{
    Message,
    bytes::Buf,
    encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field},
};
use tonic::{
    Status,
    codec::{Codec, DecodeBuf, Decoder},
    metadata::MetadataValue,
};
use tonic_prost::{ProstDecoder, ProstEncoder};

use crate::v1::{BatchRequest, ERROR_CODE_KEY, ErrorCode};

/// Of calls, keys, entries and tokens in one message.
const MAX_ITEMS: usize = 250_000;
const MIN_ITEM_BYTES: usize = 2;

pub(crate) struct BoundedCodec<T, U>(PhantomData<(T, U)>);

impl<T, U> Default for BoundedCodec<T, U> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<T: Message + 'static, U: Message + Default + 'static> Codec for BoundedCodec<T, U> {
    type Encode = T;
    type Decode = U;
    type Encoder = ProstEncoder<T>;
    type Decoder = Self;

    fn encoder(&mut self) -> Self::Encoder {
        ProstEncoder::default()
    }

    fn decoder(&mut self) -> Self {
        Self::default()
    }
}

impl<T, U: Message + Default + 'static> Decoder for BoundedCodec<T, U> {
    type Item = U;
    type Error = Status;

    fn decode(&mut self, message: &mut DecodeBuf<'_>) -> Result<Option<U>, Status> {
        // A batch holds calls, which hold requests, which hold the repeated fields.
        let depth = if TypeId::of::<U>() == TypeId::of::<BatchRequest>() { 3 } else { 1 };
        if message.remaining() > MAX_ITEMS * MIN_ITEM_BYTES
            && count_items(message.chunk(), depth) > MAX_ITEMS
        {
            let mut status = Status::invalid_argument(
                "the message has over 250,000 calls, keys and tokens: send at most 10,000 keys in a request",
            );
            let code = MetadataValue::from_static(ErrorCode::TooManyKeys.as_str_name());
            status.metadata_mut().insert(ERROR_CODE_KEY, code);
            return Err(status);
        }
        ProstDecoder::default().decode(message)
    }
}

/// Counts length-delimited fields down to `depth`. It stops past the limit, and at any damage,
/// where the decoder will stop too.
fn count_items(mut message: &[u8], depth: u8) -> usize {
    let mut count = 0;
    while depth > 0
        && count <= MAX_ITEMS
        && let Ok((tag, wire_type)) = decode_key(&mut message)
    {
        if wire_type == WireType::LengthDelimited {
            let Ok(len) = decode_varint(&mut message) else { break };
            let Some((field, rest)) = message.split_at_checked(len as usize) else { break };
            count += 1 + count_items(field, depth - 1);
            message = rest;
        } else if skip_field(wire_type, tag, &mut message, DecodeContext::default()).is_err() {
            break;
        }
    }
    count
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::v1::{Call, GetManyRequest, call::Request};

    fn batch_of(keys: usize, key: &'static [u8]) -> Vec<u8> {
        let get = GetManyRequest { keys: vec![key.into(); keys], ..Default::default() };
        BatchRequest {
            calls: vec![Call { id: 7, timeout_ms: 1, request: Some(Request::GetMany(get)) }],
        }
        .encode_to_vec()
    }

    #[test]
    fn keys_inside_a_batch_are_counted_and_what_is_inside_keys_is_not() {
        assert_eq!(count_items(&batch_of(10_000, b"\x0a\x00\x0a\x00"), 3), 10_002);
        assert!(count_items(&batch_of(MAX_ITEMS, b""), 3) > MAX_ITEMS);
    }
}
