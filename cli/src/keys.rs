//! The commands that read and write keys.

use std::{
    ffi::OsString,
    io::{self, IsTerminal, Read},
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use causalmesh_client::{Bytes, Error, Session, Ttl, Write};
use causalmesh_input::parse_duration;

use crate::{
    connection::{Connection, with_advice},
    output,
    session_file::SessionFile,
};

const MAX_VALUE_BYTES: u64 = causalmesh_client::MAX_VALUE_BYTES as u64;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the values of keys, one a line, from one causal cut
    Get {
        #[arg(required = true, value_name = "KEY")]
        keys: Vec<OsString>,
        /// Print the exact bytes, with no line end
        #[arg(long)]
        raw: bool,
        #[command(flatten)]
        common: Common,
    },
    /// Set a key
    Set {
        key: OsString,
        /// Without it, the value is all of standard input
        #[arg(allow_negative_numbers = true)]
        value: Option<OsString>,
        /// Let the key expire after this long, as in 90s
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        ttl: Option<Duration>,
        /// Set it only if it has no value
        #[arg(long)]
        if_absent: bool,
        #[command(flatten)]
        common: Common,
    },
    /// Delete keys, as one write
    Del {
        #[arg(required = true, value_name = "KEY")]
        keys: Vec<OsString>,
        #[command(flatten)]
        common: Common,
    },
    /// Add to an integer, and print the sum
    Incr {
        key: OsString,
        #[arg(default_value_t = 1, allow_negative_numbers = true)]
        by: i64,
        #[command(flatten)]
        common: Common,
    },
    /// Let a key expire
    Expire {
        key: OsString,
        /// As in 90s
        #[arg(value_name = "DURATION", value_parser = parse_duration)]
        ttl: Duration,
        #[command(flatten)]
        common: Common,
    },
    /// Remove a key's expiry
    Persist(OneKey),
    /// Print how long a key has left, or "never"
    Ttl(OneKey),
    /// Make every node see the store's value, after a write that bypassed the cache
    Invalidate(OneKey),
}

#[derive(clap::Args)]
pub struct OneKey {
    key: OsString,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct Common {
    /// Keep the session in this file: commands that share it see each other's reads and writes on any node
    #[arg(short, long, env = "CAUSALMESH_SESSION_FILE", value_name = "FILE")]
    session: Option<PathBuf>,
    #[command(flatten)]
    connection: Connection,
}

/// What to print, once the session is saved.
enum Answer {
    Done,
    Text(String),
    Values { values: Vec<Option<Bytes>>, raw: bool },
    No(&'static str),
}

const NO_SUCH_KEY: &str = "no such key";

pub async fn run(mut command: Command) -> Result<bool> {
    if let Command::Set { value: value @ None, .. } = &mut command {
        *value = Some(read_stdin()?);
    }
    let common = command.common();
    let file = common.session.as_deref().map(SessionFile::open).transpose()?;
    let client =
        common.connection.builder().discovery(false).connect().await.map_err(with_advice)?;
    let session =
        file.as_ref().map_or_else(|| Ok(client.session()), |file| file.resume(&client))?;
    let answer = match (command.call(&session).await, file) {
        (Err(error @ (Error::DamagedToken(_) | Error::ForeignToken(_))), Some(file)) => {
            return Err(error).context(file.describe());
        }
        (Ok(answer), Some(file)) => {
            file.save(&session)
                .await
                .context("the command was done, but its session was not saved")?;
            answer
        }
        (answer, _) => answer?,
    };
    answer.print()
}

fn read_stdin() -> Result<OsString> {
    ensure!(
        !io::stdin().is_terminal(),
        "the value is missing: give it after the key, or pipe it in"
    );
    let mut value = Vec::new();
    io::stdin()
        .take(MAX_VALUE_BYTES + 1)
        .read_to_end(&mut value)
        .context("cannot read standard input")?;
    ensure!(
        value.len() as u64 <= MAX_VALUE_BYTES,
        "the value is over the limit of 8 MiB: split it over several keys"
    );
    Ok(OsString::from_vec(value))
}

impl Command {
    fn common(&self) -> &Common {
        match self {
            Self::Get { common, .. }
            | Self::Set { common, .. }
            | Self::Del { common, .. }
            | Self::Incr { common, .. }
            | Self::Expire { common, .. } => common,
            Self::Persist(one) | Self::Ttl(one) | Self::Invalidate(one) => &one.common,
        }
    }

    async fn call(self, session: &Session) -> Result<Answer, Error> {
        let done_if = |applied: bool, why_not: &'static str| {
            if applied { Answer::Done } else { Answer::No(why_not) }
        };
        Ok(match self {
            Self::Get { keys, raw, .. } => Answer::Values {
                values: session.get_many(keys.iter().map(|key| key.as_bytes())).await?,
                raw,
            },
            Self::Set { key, value, ttl, if_absent, .. } => {
                let (key, value) = (key.as_bytes(), value.unwrap_or_default().into_vec());
                let applied = match ttl {
                    _ if if_absent => session.set_if_absent(key, value, ttl).await?,
                    Some(ttl) => session.set_with_ttl(key, value, ttl).await.map(|()| true)?,
                    None => session.set(key, value).await.map(|()| true)?,
                };
                done_if(applied, "not set: the key has a value")
            }
            Self::Del { keys, .. } => session
                .write(keys.iter().map(|key| Write::delete(key.as_bytes())))
                .await
                .map(|()| Answer::Done)?,
            Self::Incr { key, by, .. } => {
                Answer::Text(session.increment(key.as_bytes(), by).await?.to_string())
            }
            Self::Expire { key, ttl, .. } => {
                done_if(session.expire(key.as_bytes(), ttl).await?, NO_SUCH_KEY)
            }
            Self::Persist(one) => done_if(session.persist(one.key.as_bytes()).await?, NO_SUCH_KEY),
            Self::Ttl(one) => match session.ttl(one.key.as_bytes()).await? {
                Ttl::Absent => Answer::No(NO_SUCH_KEY),
                Ttl::Persistent => Answer::Text("never".into()),
                Ttl::Remaining(left) => Answer::Text(humantime::format_duration(left).to_string()),
            },
            Self::Invalidate(one) => {
                session.invalidate(one.key.as_bytes()).await.map(|_| Answer::Done)?
            }
        })
    }
}

impl Answer {
    fn print(self) -> Result<bool> {
        match self {
            Self::Done => output::line("OK")?,
            Self::Text(text) => output::line(text)?,
            Self::No(why) => {
                output::note(why);
                return Ok(false);
            }
            Self::Values { values, .. } if values == [None] => {
                return Self::No(NO_SUCH_KEY).print();
            }
            Self::Values { values, raw } => {
                for value in values.iter().map(|value| value.as_deref().unwrap_or_default()) {
                    match raw {
                        true => output::bytes(value)?,
                        false if io::stdout().is_terminal() => {
                            output::line(output::printable(value))?
                        }
                        false => output::bytes(&[value, b"\n"].concat())?,
                    }
                }
                if values.contains(&None) {
                    return Self::No("some of the keys are absent").print();
                }
            }
        }
        Ok(true)
    }
}
