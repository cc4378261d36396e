//! A transaction as text, in the format that all client libraries share: `t1.`, then the unpadded
//! URL-safe base64 of a `SetManyRequest` with the snapshot's token and the buffer's lineages.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use causalmesh_proto::v1::{Entry, MAX_MESSAGE_BYTES, SetManyRequest};
use prost::Message;

use crate::{Bytes, Error, Result, limits::check_entries, tokens::check_token};

const VERSION: &str = "t1";
const MAX_TEXT_BYTES: usize = MAX_MESSAGE_BYTES / 3 * 4;

pub(super) fn encode(snapshot: &str, entries: Vec<Entry>) -> Result<String> {
    check_entries(&entries)?;
    let message = SetManyRequest { tokens: vec![snapshot.to_owned()], entries };
    Ok(format!("{VERSION}.{}", URL_SAFE_NO_PAD.encode(message.encode_to_vec())))
}

pub(super) fn decode(context: &str) -> Result<(String, Vec<Entry>)> {
    let damaged =
        || Error::DamagedToken("the transaction's context is damaged: pass it on unchanged".into());
    let (version, body) = context
        .trim()
        .split_once('.')
        .filter(|_| context.len() <= MAX_TEXT_BYTES)
        .ok_or_else(damaged)?;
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
    let bytes = Bytes::from(URL_SAFE_NO_PAD.decode(body).map_err(|_| damaged())?);
    let SetManyRequest { tokens, entries } =
        SetManyRequest::decode(bytes).map_err(|_| damaged())?;
    let [snapshot] = <[String; 1]>::try_from(tokens).map_err(|_| damaged())?;
    check_token(&snapshot)?;
    check_entries(&entries)?;
    Ok((snapshot, entries))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::Write;

    /// Later releases, and the other languages, must keep reading this.
    const FIXTURE: &str = "t1.CgRzbmFwEgkKAWESATEY6AcSAwoBYg";

    #[test]
    fn the_format_stays_as_released() {
        let writes = [Write::set_with_ttl("a", "1", Duration::from_secs(1)), Write::delete("b")];
        let entries = writes.map(|write| write.into_entry().unwrap()).to_vec();
        assert_eq!(encode("snap", entries.clone()).unwrap(), FIXTURE);
        assert_eq!(decode(FIXTURE).unwrap(), ("snap".into(), entries));
    }

    #[test]
    fn what_is_no_context_is_named() {
        for text in ["", "t1.", "t1.!", "snap", "v1.CgRzbmFw", &FIXTURE[..FIXTURE.len() - 2]] {
            assert!(matches!(decode(text), Err(Error::DamagedToken(_))), "{text}");
        }
        assert!(decode("t2.CgRzbmFw").unwrap_err().to_string().contains("format t2"));
    }
}
