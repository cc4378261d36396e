//! Appending writes.

use causalmesh_protocol::{Claim, Heads, Outcome, Proposal, is_stamp_acceptable};
use rusqlite::{Connection, OptionalExtension, params};

use super::{
    read::read_key,
    state::{State, unsigned},
};
use crate::{
    StoreError,
    error::damaged,
    layout::due_time,
    log::{Batch, encode_outcome},
};

pub(super) fn append(db: &Connection, batch: &Batch) -> Result<Vec<Outcome>, StoreError> {
    let mut state = State::checked(db, batch.id)?;
    let heads = state.heads(db)?;
    let slot = batch.claim.slot;
    check_claim(db, batch.claim)?;
    let resent = (heads.clock.get(slot) + 1)
        .checked_sub(batch.first_seq)
        .ok_or(StoreError::OutOfSequence)?;
    let (resent, new) = batch.proposals.split_at(batch.proposals.len().min(resent as usize));
    if new.first().is_some_and(|first| first.write.previous != heads.last_stamp(slot))
        || batch.clock.dots().any(|dot| dot.slot != slot && !heads.clock.contains(dot))
    {
        return Err(StoreError::WentBackwards);
    }

    let mut codes = logged_outcomes(db, batch, &heads, resent.len())?;
    for proposal in new {
        codes.push(encode_outcome(apply(db, &mut state, proposal)?));
    }
    if let Some(Proposal { write: last, .. }) = new.last() {
        let (last_seq, size) = (last.dot().seq.cast_signed(), batch.payload.len() as i64);
        db.prepare_cached("INSERT INTO causalmesh_log (slot, last_seq, appended_at, outcomes, payload) VALUES (?, ?, ?, ?, ?)")?
            .execute(params![slot, last_seq, state.now.cast_signed(), &codes[resent.len()..], &batch.payload[..]])?;
        db.prepare_cached("UPDATE causalmesh_slots SET head = ?, last_stamp = ?, log_bytes = log_bytes + ? WHERE slot = ?")?
            .execute(params![last_seq, last.stamp.to_bits().cast_signed(), size, slot])?;
        state.save_stamps(db)?;
    }
    batch.outcomes(&codes)
}

fn check_claim(db: &Connection, claim: Claim) -> Result<(), StoreError> {
    let mut select =
        db.prepare_cached("SELECT claims, holder FROM causalmesh_slots WHERE slot = ?")?;
    match select
        .query_row([claim.slot], |row| Ok((unsigned(row, 0)?, unsigned(row, 1)?)))
        .optional()?
    {
        Some((number, _)) if number > claim.number => Err(StoreError::Fenced),
        Some(stored) if stored == (claim.number, claim.holder) => Ok(()),
        _ => Err(StoreError::WentBackwards),
    }
}

/// The outcome codes of the batch's first `count` writes, which were sent before.
fn logged_outcomes(
    db: &Connection,
    batch: &Batch,
    heads: &Heads,
    count: usize,
) -> Result<Vec<u8>, StoreError> {
    let slot = batch.claim.slot;
    let forgotten = (heads.trimmed.get(slot) + 1).saturating_sub(batch.first_seq) as usize;
    let mut codes = vec![encode_outcome(Outcome::Forgotten); forgotten.min(count)];
    while codes.len() < count {
        let seq = batch.first_seq + codes.len() as u64;
        let (last_seq, logged): (u64, Vec<u8>) = db
            .prepare_cached("SELECT last_seq, outcomes FROM causalmesh_log WHERE slot = ? AND last_seq >= ? ORDER BY last_seq")?
            .query_row(params![slot, seq.cast_signed()], |row| Ok((unsigned(row, 0)?, row.get(1)?)))?;
        let from = logged
            .len()
            .checked_sub((last_seq - seq) as usize + 1)
            .ok_or_else(|| damaged("a log entry is missing"))?;
        codes.extend(&logged[from..]);
    }
    codes.truncate(count);
    Ok(codes)
}

fn apply(
    db: &Connection,
    state: &mut State,
    Proposal { write, conditions }: &Proposal,
) -> Result<Outcome, StoreError> {
    if !is_stamp_acceptable(write.stamp, state.horizon, state.highest, state.now) {
        return Ok(Outcome::BadStamp);
    }
    for condition in conditions {
        let found = read_key(db, &condition.key, state.horizon)?;
        if !found.is_ok_and(|version| {
            version.stamp == condition.stamp && version.value == condition.value
        }) {
            return Ok(Outcome::Conflict);
        }
    }
    let mut upsert = db.prepare_cached(
        "INSERT INTO causalmesh_entries (stamp, seq, due, expires_at, key, value) VALUES (?1, ?2, ?3, ?4, ?5, ?6)
         ON CONFLICT (key) DO UPDATE SET stamp = ?1, seq = ?2, due = ?3, expires_at = ?4, value = ?6 WHERE stamp < ?1",
    )?;
    for mutation in &write.mutations {
        upsert.execute(params![
            write.stamp.to_bits().cast_signed(),
            write.dot().seq.cast_signed(),
            due_time(mutation, write.stamp).map(u64::cast_signed),
            mutation.expires_at.map(u64::cast_signed),
            &mutation.key[..],
            mutation.value.as_deref(),
        ])?;
    }
    state.highest = state.highest.max(write.stamp);
    Ok(Outcome::Applied)
}
