//! Whether a Redis server can be trusted with our data.

use std::collections::HashMap;

use redis::{InfoDict, aio::MultiplexedConnection};

use crate::{StoreError, remote::Failure};

/// Refuses a server on which we would give wrong answers.
pub(super) async fn check(server: &mut MultiplexedConnection) -> Result<InfoDict, Failure> {
    // Hosted servers often disable CONFIG, but not INFO.
    let info: InfoDict = redis::cmd("INFO").query_async(server).await?;
    let field = |name: &str| info.get::<String>(name).unwrap_or_default();
    let (version, policy) = (field("redis_version"), field("maxmemory_policy"));
    let problem = if version
        .split('.')
        .next()
        .and_then(|major| major.parse::<u32>().ok())
        .is_some_and(|major| major < 7)
    {
        format!("Redis {version} is too old: use Redis 7 or later, or Valkey")
    } else if field("cluster_enabled") == "1" {
        "Redis Cluster is not supported: use a single primary".into()
    } else if field("redis_mode") == "sentinel" || field("server_mode") == "sentinel" {
        "this is a Sentinel: point the store URL at the primary".into()
    } else if field("role") == "slave" {
        "this Redis is a replica: point the store URL at the primary".into()
    } else if policy.starts_with("allkeys") && field("maxmemory") != "0" {
        format!(
            "Redis may evict our data (maxmemory-policy {policy}): set maxmemory-policy noeviction"
        )
    } else {
        return Ok(info);
    };
    Err(StoreError::Config(problem).into())
}

/// As [`check`], and names the settings under which confirmed writes may be lost.
pub(super) async fn warnings(server: &mut MultiplexedConnection) -> Result<Vec<String>, Failure> {
    if check(server).await?.get::<String>("aof_enabled").as_deref() != Some("1") {
        let warning =
            "Redis loses writes when it restarts: set appendonly yes and appendfsync always";
        return Ok(vec![warning.into()]);
    }
    let config = redis::cmd("CONFIG")
        .arg("GET")
        .arg("appendfsync")
        .query_async::<HashMap<String, String>>(server)
        .await;
    Ok(match config.unwrap_or_default().get("appendfsync").map(String::as_str) {
        Some("always") => Vec::new(),
        Some(mode) => vec![format!("Redis may lose writes in a crash (appendfsync {mode}): set appendfsync always")],
        None => vec!["Redis does not tell whether it may lose writes in a crash: check that appendfsync is always".into()],
    })
}
