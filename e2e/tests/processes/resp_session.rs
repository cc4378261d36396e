//! A session that a stock Redis client carries through the `CM.*` commands.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use causalmesh_e2e::{Cluster, Driver, Failure, Node};
use parking_lot::Mutex;
use redis::{AsyncConnectionConfig, Cmd, FromRedisValue, aio::MultiplexedConnection, cmd};

/// The idle connections to one node.
struct Pool(SocketAddr, Mutex<Vec<MultiplexedConnection>>);

#[derive(Clone)]
pub struct RespSession {
    pools: Arc<[Pool]>,
    /// Without one, each call goes to the next node.
    pinned: Option<usize>,
    timeout: Duration,
    last: usize,
    /// Several after a join, until the next call merges them.
    tokens: Vec<String>,
}

impl RespSession {
    pub fn new(cluster: &Cluster, pinned: Option<u32>, timeout: Duration) -> Self {
        let pools = cluster
            .nodes
            .iter()
            .map(Node::resp)
            .map(|address| Pool(address, Mutex::default()))
            .collect();
        Self {
            pools,
            pinned: pinned.map(|slot| slot as usize),
            timeout,
            last: 0,
            tokens: Vec::new(),
        }
    }

    /// `if_lost` is what it means that the command was sent and not answered.
    async fn call<T: FromRedisValue>(
        &mut self,
        command: &Cmd,
        if_lost: fn(String) -> Failure,
    ) -> Result<T, Failure> {
        self.last = self.pinned.unwrap_or((self.last + 1) % self.pools.len());
        let Pool(address, idle) = &self.pools[self.last];
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(self.timeout))
            .set_response_timeout(Some(self.timeout));
        let reused = idle.lock().pop();
        let mut connection = match reused {
            Some(connection) => connection,
            None => {
                let client = redis::Client::open(format!("redis://{address}")).unwrap();
                let connecting = client.get_multiplexed_async_connection_with_config(&config);
                connecting.await.map_err(|error| Failure::Refused(error.to_string()))?
            }
        };
        let reply = command.query_async(&mut connection).await.map_err(|error| {
            let cause = error.to_string();
            match error.code() {
                Some("UNCERTAIN") => Failure::OutcomeUnknown(cause),
                Some("TRYAGAIN" | "LOADING") => Failure::Refused(cause),
                Some("ERR") if cause.contains("check the clocks") => Failure::Refused(cause),
                None if error.is_io_error() => if_lost(cause),
                _ => Failure::Unexpected(cause),
            }
        })?;
        idle.lock().push(connection);
        Ok(reply)
    }

    /// The start of a command, with the session's one token.
    async fn command(&mut self, name: &str) -> Result<Cmd, Failure> {
        if self.tokens.len() > 1 {
            self.tokens =
                vec![self.call(cmd("CM.MERGE").arg(&self.tokens), Failure::Refused).await?];
        }
        let mut command = cmd(name);
        command.arg(self.tokens.first().map_or("", String::as_str));
        Ok(command)
    }
}

impl Driver for RespSession {
    async fn read(&mut self, keys: &[String]) -> Result<Vec<Option<Bytes>>, Failure> {
        let mut command = self.command(if keys.len() == 1 { "CM.GET" } else { "CM.MGET" }).await?;
        let mut reply: Vec<Option<String>> = self.call(command.arg(keys), Failure::Refused).await?;
        self.tokens = vec![reply.remove(0).expect("a token")];
        Ok(reply.into_iter().map(|value| value.map(Bytes::from)).collect())
    }

    async fn write(&mut self, entries: &[(String, Option<Bytes>)]) -> Result<(), Failure> {
        let name = match entries {
            [(_, None), ..] => "CM.DEL",
            [_] => "CM.SET",
            _ => "CM.MSET",
        };
        let mut command = self.command(name).await?;
        for (key, value) in entries {
            command.arg(key).arg(value.as_deref());
        }
        self.tokens = vec![self.call(&command, Failure::OutcomeUnknown).await?];
        Ok(())
    }

    fn fork(&self) -> Self {
        self.clone()
    }

    fn join(&mut self, other: &Self) {
        self.tokens.extend_from_slice(&other.tokens);
        self.tokens.sort_unstable();
        self.tokens.dedup();
    }

    fn last_slot(&self) -> Option<u32> {
        Some(self.last as u32)
    }
}
