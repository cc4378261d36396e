//! A transaction as text, in the format that `TransactionContext` in `cache.proto` describes.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use causalmesh_proto::v1::{MAX_MESSAGE_BYTES, TransactionContext};
use prost::Message;

use super::buffer::Buffer;
use crate::{Bytes, Error, Result, limits::check_entries, tokens::check_token};

const VERSION: &str = "t1";
const MAX_TEXT_BYTES: usize = MAX_MESSAGE_BYTES / 3 * 4;

pub(super) fn encode(snapshot: &str, shared: Buffer) -> Result<String> {
    check_entries(&shared.writes())?;
    let context = TransactionContext { snapshot: snapshot.into(), writes: shared.into_wire() };
    let mut bytes = context.encode_to_vec();
    bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
    Ok(format!("{VERSION}.{}", URL_SAFE_NO_PAD.encode(bytes)))
}

pub(super) fn decode(text: &str) -> Result<(String, Buffer)> {
    let damaged =
        || Error::DamagedToken("the transaction's context is damaged: pass it on unchanged".into());
    let (version, body) =
        text.trim().split_once('.').filter(|_| text.len() <= MAX_TEXT_BYTES).ok_or_else(damaged)?;
    if version != VERSION {
        let number = version
            .strip_prefix('t')
            .and_then(|number| number.parse::<u16>().ok())
            .ok_or_else(damaged)?;
        let message = format!(
            "the transaction's context has the format t{number} and this client reads t1: upgrade it"
        );
        return Err(Error::DamagedToken(message));
    }
    let (snapshot, buffer) = open(body).ok_or_else(damaged)?;
    check_token(&snapshot)?;
    check_entries(&buffer.writes())?;
    Ok((snapshot, buffer))
}

/// Protobuf that is cut between two writes is still valid, so only the checksum tells.
fn open(body: &str) -> Option<(String, Buffer)> {
    let mut bytes = Bytes::from(URL_SAFE_NO_PAD.decode(body).ok()?);
    let checksum = bytes.split_off(bytes.len().checked_sub(4)?);
    if *checksum != crc32fast::hash(&bytes).to_be_bytes() {
        return None;
    }
    let TransactionContext { snapshot, writes } = TransactionContext::decode(bytes).ok()?;
    Some((snapshot, Buffer::from_wire(writes)?))
}

#[test]
fn a_newer_format_is_named() {
    let refusal = decode("t2.CgRzbmFw").map(drop).unwrap_err();
    assert!(refusal.to_string().contains("format t2"), "{refusal}");
}
