//! The store in a PostgreSQL schema. Each call is one statement, which calls our functions there.

mod append;
mod errors;
mod parameter;
mod setup;
mod target;

use async_trait::async_trait;
use bytes::Bytes;
use causalmesh_protocol::{
    Clock, Found, Heads, LogPage, Outcome, Slot, Stamp, StoreId, Unreadable,
    limits::MAX_VALUE_BYTES,
};
use tokio_postgres::{Client, Row};
use tokio_util::task::AbortOnDropHandle;

use self::{parameter::Parameter, target::Target};
use crate::{
    KeyPage, LEASE, Opened, Retention, StoreConfig, StoreError, Trimmed,
    error::damaged,
    identity::{Opening, stored_identity},
    layout::{
        MAX_PAGE_ENTRIES, TRIM_STEP, capped, clock_entries, include_slot, scan_step, stored_slot,
        stored_version,
    },
    log::{Batch, LogEntry, assemble_page},
    remote::{Connection, Failure},
    url::StoreUrl,
};

pub(crate) struct PostgresConnection {
    client: Client,
    _driver: AbortOnDropHandle<()>,
}

impl PostgresConnection {
    async fn query(&self, sql: &str, parameters: &[&dyn Parameter]) -> Result<Vec<Row>, Failure> {
        let parameters: Vec<_> = parameters.iter().map(|parameter| parameter.typed()).collect();
        Ok(self.client.query_typed(sql, &parameters).await?)
    }

    /// `None` if there is no row, or no such table or function.
    async fn number(&self, sql: &str) -> Result<Option<i64>, Failure> {
        match self.query(sql, &[]).await {
            Err(Failure::Store(StoreError::IdentityChanged)) => Ok(None),
            rows => Ok(rows?.first().map(|row| row.try_get(0)).transpose()?),
        }
    }

    async fn query_row(&self, sql: &str, parameters: &[&dyn Parameter]) -> Result<Row, Failure> {
        Ok(self
            .query(sql, parameters)
            .await?
            .pop()
            .ok_or_else(|| damaged("a function returned no row"))?)
    }
}

#[async_trait]
impl Connection for PostgresConnection {
    type Target = Target;

    fn target(url: StoreUrl, config: &StoreConfig) -> Result<Target, StoreError> {
        Target::new(url, config)
    }

    async fn establish(target: &Target, password: Option<&[u8]>) -> Result<Self, Failure> {
        let (client, driver) = target.connect(password).await?;
        let connection = Self { client, _driver: driver };
        connection.prepare_session(&target.schema).await?;
        Ok(connection)
    }

    fn is_closed(&self) -> bool {
        self.client.is_closed()
    }

    async fn exists(&self) -> Result<bool, Failure> {
        Ok(self.format().await?.is_some())
    }

    async fn open(&self, Opening { fresh, replace, cluster }: &Opening) -> Result<Opened, Failure> {
        self.ensure_layout(fresh).await?;
        let warnings = self.warnings().await?;
        let parameters: [&dyn Parameter; _] = [
            &fresh.id.0.cast_signed(),
            &fresh.generation.cast_signed(),
            &&fresh.token_key[..],
            &replace.map(|id| id.0.cast_signed()),
            &cluster.as_deref().map(str::as_bytes),
            &capped(LEASE.as_micros()),
        ];
        let sql = "SELECT *, causalmesh_now() AS now FROM causalmesh_open($1, $2, $3, $4, $5, $6)";
        let row = self.query_row(sql, &parameters).await?;
        let identity = stored_identity(
            unsigned(&row, "id")?,
            unsigned(&row, "generation")?,
            row.try_get("token_key")?,
        )?;
        Ok(Opened { identity, now: unsigned(&row, "now")?, warnings })
    }

    async fn claim(&self, id: StoreId, slot: Slot, holder: u64) -> Result<(u64, Heads), Failure> {
        let sql = "SELECT * FROM causalmesh_claim($1, $2, $3)";
        let row = self
            .query_row(sql, &[&id.0.cast_signed(), &i64::from(slot), &holder.cast_signed()])
            .await?;
        Ok((unsigned(&row, "number")?, heads(&row)?))
    }

    async fn append(&self, batch: &Batch) -> Result<Vec<Outcome>, Failure> {
        Ok(batch.outcomes(&append::append(self, batch).await?)?)
    }

    async fn read(&self, id: StoreId, keys: &[Bytes], max_bytes: usize) -> Result<Found, Failure> {
        let keys: Vec<&[u8]> = keys.iter().map(|key| &key[..]).collect();
        let sql = "SELECT * FROM causalmesh_heads($1), causalmesh_read($2, $3, $4)";
        let row = self
            .query_row(
                sql,
                &[&id.0.cast_signed(), &keys, &capped(max_bytes), &capped(MAX_VALUE_BYTES)],
            )
            .await?;
        let horizon = Stamp::from_bits(unsigned(&row, "horizon")?);
        let values: Vec<Option<Vec<u8>>> = row.try_get("contents")?;
        let expiries: Vec<Option<i64>> = row.try_get("expiries")?;
        let (lengths, stamps, seqs): (Vec<i64>, Vec<i64>, Vec<i64>) =
            (row.try_get("lengths")?, row.try_get("stamps")?, row.try_get("seqs")?);
        let version = |(index, value): (usize, Option<Vec<u8>>)| {
            if lengths[index] > capped(MAX_VALUE_BYTES) {
                return Err(Unreadable::TooLarge);
            }
            let record =
                (Stamp::from_bits(stamps[index].cast_unsigned()), seqs[index].cast_unsigned());
            Ok(stored_version(
                value,
                expiries[index].map(|time| time.max(0).cast_unsigned()),
                record,
                horizon,
            ))
        };
        Ok(Found {
            versions: values.into_iter().enumerate().map(version).collect(),
            heads: heads(&row)?,
        })
    }

    async fn read_log(
        &self,
        id: StoreId,
        after: &Clock,
        max_bytes: usize,
    ) -> Result<LogPage, Failure> {
        let sql = "SELECT * FROM causalmesh_heads($1), causalmesh_read_log($2, $3, $4)";
        let row = self
            .query_row(
                sql,
                &[
                    &id.0.cast_signed(),
                    &clock_column(after),
                    &capped(max_bytes),
                    &capped(MAX_PAGE_ENTRIES),
                ],
            )
            .await?;
        let (outcomes, payloads): (Vec<Vec<u8>>, Vec<Vec<u8>>) =
            (row.try_get("entry_outcomes")?, row.try_get("payloads")?);
        let entries = outcomes
            .into_iter()
            .zip(payloads)
            .map(|(outcomes, payload)| LogEntry { outcomes, payload });
        Ok(assemble_page(heads(&row)?, after, entries, max_bytes)?)
    }

    async fn poll(&self, id: StoreId, cluster: &str) -> Result<Heads, Failure> {
        let sql = "SELECT * FROM causalmesh_poll($1, $2, $3)";
        heads(
            &self
                .query_row(
                    sql,
                    &[&id.0.cast_signed(), &cluster.as_bytes(), &capped(LEASE.as_micros())],
                )
                .await?,
        )
    }

    async fn trim(&self, id: StoreId, retention: &Retention) -> Result<Trimmed, Failure> {
        let [log_age, log_bytes, grace] = retention.as_numbers();
        let sql = "SELECT * FROM causalmesh_trim($1, $2, $3, $4, $5)";
        let row = self
            .query_row(
                sql,
                &[&id.0.cast_signed(), &log_age, &log_bytes, &grace, &capped(TRIM_STEP)],
            )
            .await?;
        let (log_entries, tombstones) =
            (unsigned(&row, "log_entries")?, unsigned(&row, "tombstones")?);
        Ok(Trimmed { log_entries, tombstones, more: row.try_get("more")? })
    }

    async fn scan(&self, cursor: u64, count: usize) -> Result<KeyPage, Failure> {
        let sql = "
            SELECT id, CASE WHEN value IS NOT NULL
                AND (expires_at IS NULL OR expires_at > (SELECT causalmesh_now())) THEN key END
            FROM causalmesh_entries WHERE id > $1 ORDER BY id LIMIT $2";
        let step = scan_step(count);
        let rows = match self.query(sql, &[&cursor.cast_signed(), &step]).await {
            // There is no schema.
            Err(Failure::Store(StoreError::IdentityChanged)) => Vec::new(),
            rows => rows?,
        };
        let rows = rows
            .iter()
            .map(|row| Ok((row.try_get(0)?, row.try_get(1)?)))
            .collect::<Result<_, Failure>>()?;
        Ok(KeyPage::of_rows(rows, step))
    }
}

/// PostgreSQL's integers are signed, so we store a `u64` as the `i64` with the same bits.
fn unsigned(row: &Row, column: &str) -> Result<u64, Failure> {
    Ok(row.try_get::<_, i64>(column)?.cast_unsigned())
}

fn clock_column(clock: &Clock) -> Vec<i64> {
    clock_entries(clock).map(capped).collect()
}

fn heads(row: &Row) -> Result<Heads, Failure> {
    let highest = Stamp::from_bits(unsigned(row, "highest")?);
    let mut heads = Heads { highest, now: unsigned(row, "now")?, ..Heads::default() };
    for &[slot, head, last_stamp, trimmed] in row.try_get::<_, Vec<i64>>("slots")?.as_chunks().0 {
        let last_stamp = Stamp::from_bits(last_stamp.cast_unsigned());
        include_slot(
            &mut heads,
            stored_slot(slot)?,
            head.cast_unsigned(),
            last_stamp,
            trimmed.cast_unsigned(),
        );
    }
    Ok(heads)
}
