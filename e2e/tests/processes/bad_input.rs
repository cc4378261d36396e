//! Bad requests get a named error, and the node keeps serving.

use bytes::Bytes;
use causalmesh_proto::v1::{
    Entry, ErrorCode, GetManyRequest, GetRequest, SetManyRequest, SetRequest, Snapshot,
    UpdateRequest, answer::Response, call::Request, update_request::Change,
};

use crate::{raw::*, support::*};

const MAX_KEY: usize = 8 << 10;
const MAX_VALUE: usize = 8 * MIB;

fn filled(len: usize) -> Bytes {
    vec![b'x'; len].into()
}

fn numbered(prefix: &str, count: usize) -> Vec<Bytes> {
    (0..count).map(|index| format!("{prefix}{index}").into()).collect()
}

fn get_many(keys: Vec<Bytes>) -> Request {
    Request::GetMany(GetManyRequest { keys, ..Default::default() })
}

fn set_many(keys: Vec<Bytes>, value: Bytes) -> Request {
    let entries =
        keys.into_iter().map(|key| Entry { key, value: Some(value.clone()), ttl_ms: 0 }).collect();
    Request::SetMany(SetManyRequest { entries, tokens: Vec::new() })
}

fn update(key: &'static str, change: Option<Change>) -> Request {
    Request::Update(UpdateRequest { key: key.into(), change, tokens: Vec::new() })
}

fn get_with(tokens: Vec<String>) -> Request {
    Request::Get(GetRequest { tokens, key: "word".into() })
}

fn set_with(token: &str) -> Request {
    Request::Set(SetRequest {
        tokens: vec![token.into()],
        key: "refused0".into(),
        ..Default::default()
    })
}

async fn token_of(raw: &Raw) -> String {
    let Ok(Response::Write(written)) = raw.unary(set("word", "text")).await else {
        panic!("a refused write")
    };
    written.token
}

#[tokio::test]
async fn each_bad_request_is_named_in_unary_calls_and_on_the_stream() {
    let (redis, cluster, _client) = on_redis(1, &[]).await;
    let (_other_redis, other_cluster, _) = on_redis(1, &[]).await;
    let raw = Raw::new(cluster.nodes[0].grpc());
    let (token, foreign) =
        (token_of(&raw).await, token_of(&Raw::new(other_cluster.nodes[0].grpc())).await);
    let mut altered = token.clone().into_bytes();
    let near_end = altered.len() - 5;
    altered[near_end] = if altered[near_end] == b'A' { b'B' } else { b'A' };
    let altered = String::from_utf8(altered).unwrap();
    for key in numbered("large", 5) {
        raw.unary(set(key, filled(7 * MIB))).await.unwrap();
    }
    redis.cli(&["RPUSH", "list", "item"]).await;
    raw.unary(set("top", i64::MAX.to_string())).await.unwrap();

    use ErrorCode::*;
    let forever = SetRequest { key: "refused0".into(), ttl_ms: u64::MAX, ..Default::default() };
    let snapshot = |snapshot: i32, tokens| {
        Request::GetMany(GetManyRequest { tokens, snapshot, keys: numbered("k", 1) })
    };
    let cases = [
        (get(filled(MAX_KEY + 1)), KeyTooLarge, "8 KiB"),
        (set(filled(MAX_KEY + 1), "v"), KeyTooLarge, "8 KiB"),
        (set("refused0", filled(MAX_VALUE + 1)), ValueTooLarge, "8 MiB"),
        (set_many(numbered("refused", 4), filled(MAX_VALUE)), RequestTooLarge, "32 MiB"),
        (get_many(numbered("large", 5)), ReplyTooLarge, "32 MiB"),
        (get_many(numbered("k", 10_001)), TooManyKeys, "10,000"),
        (set_many(numbered("refused", 10_001), filled(1)), TooManyKeys, "10,000"),
        (set("__causalmesh:id", "v"), ReservedKey, "reserved"),
        (set_many(Vec::new(), filled(1)), InvalidRequest, "no keys"),
        (Request::Set(forever), InvalidRequest, "100 years"),
        (update("word", Some(Change::ExpireMs(u64::MAX))), InvalidRequest, "100 years"),
        (update("word", None), InvalidRequest, "change"),
        (update("word", Some(Change::Increment(1))), NotAnInteger, "integer"),
        (update("top", Some(Change::Increment(1))), NotAnInteger, "overflow"),
        (get("list"), UnreadableValue, "string"),
        (snapshot(Snapshot::Continue.into(), Vec::new()), InvalidRequest, "token"),
        (snapshot(99, vec![token.clone()]), InvalidRequest, "snapshot"),
        (get_with(vec![token.clone(); 1_025]), InvalidRequest, "1,024"),
        (get_with(vec![altered.clone()]), DamagedToken, "damaged"),
        (get_with(vec![token[..token.len() / 2].into()]), DamagedToken, "damaged"),
        (get_with(vec![token.clone(), "é\r\n".into()]), DamagedToken, "damaged"),
        (get_with(vec![token.repeat(10_000)]), DamagedToken, "damaged"),
        (set_with(&altered), DamagedToken, "damaged"),
        (get_with(vec![foreign.clone()]), ForeignToken, "another store"),
        (set_with(&foreign), ForeignToken, "another store"),
    ];
    let mut batch = raw.batch().await.unwrap();
    let mut wrong = Vec::new();
    for (index, (request, code, words)) in cases.into_iter().enumerate() {
        for (api, outcome) in
            [("unary", raw.unary(request.clone()).await), ("stream", batch.call(request).await)]
        {
            match outcome {
                Err(error) if error.code() == code && error.message.contains(words) => {}
                other => wrong.push(format!(
                    "case {index}, {api}: {:?}, not {code:?} with {words:?}",
                    other.map(drop)
                )),
            }
        }
        assert_eq!(value(batch.call(get_with(vec![token.clone()])).await).unwrap(), "text");
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
    assert_eq!(code(&batch.call_all([None]).await[0]), Some(InvalidRequest));
    assert_eq!(redis.cli(&["KEYS", "refused*"]).await, "");
    assert_eq!(cluster.metric(r#"requests_total{outcome="failed"}"#).await, 0.0);
}

#[tokio::test]
async fn requests_at_each_limit_are_served_by_the_smallest_nodes() {
    let (_redis, _cluster, client) = on_redis(2, &["--max-memory", "16Mi"]).await;
    let every_byte: Bytes = (0..=255).collect::<Vec<u8>>().into();
    let writes = [
        vec![(filled(MAX_KEY), filled(MAX_VALUE))],
        numbered("k", 4).into_iter().map(|key| (key, filled(MAX_VALUE - 2))).collect(),
        numbered("many", 10_000).into_iter().map(|key| (key.clone(), key)).collect(),
        vec![(Bytes::new(), Bytes::new()), (every_byte.clone(), every_byte)],
    ];
    let session = client.session();
    for entries in writes {
        session.set_many(entries.clone()).await.unwrap();
        let (keys, values): (Vec<_>, Vec<_>) =
            entries.into_iter().map(|(key, value)| (key, Some(value))).unzip();
        for slot in 0..2 {
            assert!(session.pinned(slot).get_many(&keys).await.unwrap() == values);
        }
    }
}

#[tokio::test]
async fn millions_of_tiny_keys_are_refused_before_they_are_decoded() {
    let (_redis, cluster, _client) = on_redis(1, &["--max-memory", "16Mi"]).await;
    let node = &cluster.nodes[0];
    let refused = Raw::new(node.grpc()).unary(get_many(vec![Bytes::new(); 2_000_000])).await;
    assert_eq!(code(&refused), Some(ErrorCode::TooManyKeys));
    assert_within_memory_limit("a request of two million keys", node).await;
}
