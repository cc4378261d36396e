//! The identity, the lease and the slots.

use std::time::{Duration, SystemTime};

use causalmesh_protocol::{Claim, Heads, Identity, Micros, Slot, Stamp, StoreId};
use rusqlite::{Connection, OptionalExtension, Row, params};

use crate::{
    LEASE, Opened, StoreError,
    error::unknown_format,
    identity::{Opening, stored_identity},
    layout::{FORMAT, include_slot, stored_slot},
};

fn clock_time() -> Micros {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as Micros
}

/// SQLite's integers are signed, so we store a `u64` as the `i64` with the same bits.
pub(super) fn unsigned(row: &Row<'_>, column: usize) -> rusqlite::Result<u64> {
    row.get(column).map(i64::cast_unsigned)
}

pub(super) fn stamp(row: &Row<'_>, column: usize) -> rusqlite::Result<Stamp> {
    unsigned(row, column).map(Stamp::from_bits)
}

pub(super) struct State {
    pub identity: Identity,
    pub horizon: Stamp,
    pub highest: Stamp,
    pub now: Micros,
    lease_cluster: String,
    lease_end: Micros,
}

impl State {
    /// `None` if the store has no identity.
    pub fn load(db: &Connection) -> Result<Option<Self>, StoreError> {
        if !db
            .prepare_cached("SELECT 1 FROM sqlite_schema WHERE name = 'causalmesh_state'")?
            .exists([])?
        {
            return Ok(None);
        }
        // A later format may lack any other column.
        let mut format = db.prepare_cached("SELECT format FROM causalmesh_state")?;
        match format.query_row([], |row| row.get::<_, i64>(0)).optional()? {
            None => return Ok(None),
            Some(FORMAT) => {}
            Some(format) => return Err(unknown_format(format)),
        }
        let mut select = db.prepare_cached(
            "SELECT id, generation, token_key, horizon, highest, lease_cluster, lease_end FROM causalmesh_state",
        )?;
        let decode = |row: &Row<'_>| {
            Ok(Self {
                identity: stored_identity(
                    unsigned(row, 0)?,
                    unsigned(row, 1)?,
                    &row.get::<_, Vec<u8>>(2)?,
                )?,
                horizon: stamp(row, 3)?,
                highest: stamp(row, 4)?,
                now: clock_time(),
                lease_cluster: row.get(5)?,
                lease_end: unsigned(row, 6)?,
            })
        };
        select.query_and_then([], decode)?.next().transpose()
    }

    pub fn checked(db: &Connection, id: StoreId) -> Result<Self, StoreError> {
        Self::load(db)?.filter(|state| state.identity.id == id).ok_or(StoreError::IdentityChanged)
    }

    pub fn heads(&self, db: &Connection) -> Result<Heads, StoreError> {
        let mut heads = Heads { highest: self.highest, now: self.now, ..Heads::default() };
        let mut select = db.prepare_cached(
            "SELECT slot, head, last_stamp, trimmed FROM causalmesh_slots ORDER BY slot",
        )?;
        let mut rows = select.query([])?;
        while let Some(row) = rows.next()? {
            include_slot(
                &mut heads,
                stored_slot(row.get(0)?)?,
                unsigned(row, 1)?,
                stamp(row, 2)?,
                unsigned(row, 3)?,
            );
        }
        Ok(heads)
    }

    pub fn save_stamps(&self, db: &Connection) -> Result<(), StoreError> {
        db.prepare_cached("UPDATE causalmesh_state SET horizon = ?, highest = ?")?
            .execute([self.horizon, self.highest].map(|stamp| stamp.to_bits().cast_signed()))?;
        Ok(())
    }

    fn take_lease(&self, db: &Connection, cluster: &str) -> Result<(), StoreError> {
        if self.lease_end > self.now && self.lease_cluster != cluster {
            let remaining = Duration::from_micros(self.lease_end - self.now);
            return Err(StoreError::Leased { cluster: self.lease_cluster.clone(), remaining });
        }
        db.prepare_cached("UPDATE causalmesh_state SET lease_cluster = ?, lease_end = ?")?
            .execute(params![cluster, self.now.cast_signed() + LEASE.as_micros() as i64])?;
        Ok(())
    }
}

pub(super) fn open(
    db: &Connection,
    Opening { fresh, replace, cluster }: &Opening,
) -> Result<Opened, StoreError> {
    let (id, generation) = (fresh.id.0.cast_signed(), fresh.generation.cast_signed());
    match State::load(db)? {
        None => {
            db.execute_batch(include_str!("schema.sql"))?;
            db.execute(
                "INSERT INTO causalmesh_state (format, id, generation, token_key) VALUES (?, ?, ?, ?)",
                params![FORMAT, id, generation, fresh.token_key],
            )?;
        }
        Some(state) if Some(state.identity.id) == *replace => {
            db.execute(
                "UPDATE causalmesh_state SET id = ?, generation = max(generation + 1, ?), token_key = ?",
                params![id, generation, fresh.token_key],
            )?;
        }
        Some(_) => {}
    }
    let state = State::load(db)?.ok_or(StoreError::IdentityChanged)?;
    if let Some(cluster) = cluster {
        state.take_lease(db, cluster)?;
    }
    Ok(Opened { identity: state.identity, now: state.now, warnings: Vec::new() })
}

pub(super) fn claim(
    db: &Connection,
    id: StoreId,
    slot: Slot,
    holder: u64,
) -> Result<(Claim, Heads), StoreError> {
    let state = State::checked(db, id)?;
    let number = db.query_row(
        "INSERT INTO causalmesh_slots (slot, claims, holder) VALUES (?1, 1, ?2)
         ON CONFLICT DO UPDATE SET claims = claims + (holder != ?2), holder = ?2
         RETURNING claims",
        params![slot, holder.cast_signed()],
        |row| unsigned(row, 0),
    )?;
    Ok((Claim { slot, number, holder }, state.heads(db)?))
}

pub(super) fn poll(db: &Connection, id: StoreId, cluster: &str) -> Result<Heads, StoreError> {
    let state = State::checked(db, id)?;
    state.take_lease(db, cluster)?;
    state.heads(db)
}
