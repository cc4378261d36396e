//! The arguments of `causalmesh_append`: a batch as columns.

use causalmesh_protocol::{MAX_CLOCK_LEAD, MAX_STAMP_STEP, Proposal};

use super::{PostgresConnection, clock_column};
use crate::{layout::due_time, log::Batch, remote::Failure};

/// Returns the outcome codes.
pub(super) async fn append(server: &PostgresConnection, batch: &Batch) -> Result<Vec<u8>, Failure> {
    let proposals = || batch.proposals.iter();
    let for_writes = |number: fn(&Proposal) -> u64| {
        proposals().map(number).map(u64::cast_signed).collect::<Vec<_>>()
    };
    let ends = |count: fn(&Proposal) -> usize| {
        let running_total = |total: &mut i64, count: usize| {
            *total += count as i64;
            Some(*total)
        };
        proposals().map(count).scan(0, running_total).collect::<Vec<_>>()
    };
    let conditions = || proposals().flat_map(|proposal| &proposal.conditions);
    let mutations = || {
        proposals().flat_map(|Proposal { write, .. }| {
            write.mutations.iter().map(|mutation| (mutation, write.stamp))
        })
    };
    let ranges = batch.value_ranges();

    let row = server
        .query_row(
            "SELECT causalmesh_append($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11,
                $12, $13, $14, $15, $16, $17, $18, $19, $20, $21)",
            &[
                &batch.id.0.cast_signed(),
                &i64::from(batch.claim.slot),
                &batch.claim.number.cast_signed(),
                &batch.claim.holder.cast_signed(),
                &batch.first_seq.cast_signed(),
                &clock_column(&batch.clock),
                &&batch.payload[..],
                &MAX_CLOCK_LEAD.cast_signed(),
                &MAX_STAMP_STEP.cast_signed(),
                &for_writes(|proposal| proposal.write.stamp.to_bits()),
                &for_writes(|proposal| proposal.write.previous.to_bits()),
                &ends(|proposal| proposal.conditions.len()),
                &ends(|proposal| proposal.write.mutations.len()),
                &conditions().map(|condition| &condition.key[..]).collect::<Vec<_>>(),
                &conditions()
                    .map(|condition| condition.stamp.to_bits().cast_signed())
                    .collect::<Vec<_>>(),
                &conditions().map(|condition| condition.value.as_deref()).collect::<Vec<_>>(),
                &mutations().map(|(mutation, _)| &mutation.key[..]).collect::<Vec<_>>(),
                &ranges.iter().map(|range| range.start as i64).collect::<Vec<_>>(),
                &mutations()
                    .map(|(mutation, _)| mutation.value.as_ref().map(|value| value.len() as i64))
                    .collect::<Vec<_>>(),
                &mutations()
                    .map(|(mutation, _)| mutation.expires_at.map(u64::cast_signed))
                    .collect::<Vec<_>>(),
                &mutations()
                    .map(|(mutation, stamp)| due_time(mutation, stamp).map(u64::cast_signed))
                    .collect::<Vec<_>>(),
            ],
        )
        .await?;
    Ok(row.try_get(0)?)
}
