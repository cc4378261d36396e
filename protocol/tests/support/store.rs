//! An in-memory store that does what the documentation of the `Store` trait says, and no more.

use std::collections::BTreeMap;

use bytes::Bytes;
use causalmesh_protocol::{
    Claim, Clock, Dot, Found, Heads, Identity, LogPage, Micros, Node, Now, Outcome, Proposal, Slot,
    Stamp, StoreId, StoreRequest, Version, Write, is_stamp_acceptable,
};

/// A duty of the store that a test can switch off.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum StoreRule {
    /// 8: appends from an earlier claimant are refused.
    Fencing,
    /// 8: a write that is sent again gets the outcome that was logged.
    Resend,
    /// 11: stamps at or below the horizon are refused.
    Horizon,
    /// 11: a tombstone is dropped only once its write is trimmed.
    TrimFirst,
    /// 12: a write is applied only if its conditions hold.
    Conditions,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Refusal {
    IdentityChanged,
    Fenced,
    WentBackwards,
    OutOfSequence,
}

/// What a node is told about one of its requests. `None` says that the call failed.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Answer {
    Appended(u64, Option<Vec<Outcome>>),
    Found(u64, Option<Found>),
    Log(Option<LogPage>),
    Heads(Option<Heads>),
}

impl Answer {
    pub fn failure(request: &StoreRequest) -> Self {
        match *request {
            StoreRequest::Append { id, .. } => Self::Appended(id, None),
            StoreRequest::Read { id, .. } => Self::Found(id, None),
            StoreRequest::ReadLog { .. } => Self::Log(None),
            StoreRequest::Poll => Self::Heads(None),
        }
    }

    pub fn give_to<T>(self, node: &mut Node<T>, now: Now) {
        match self {
            Self::Appended(id, outcomes) => node.handle_appended(now, id, outcomes),
            Self::Found(id, found) => node.handle_found(now, id, found),
            Self::Log(page) => node.handle_log(now, page),
            Self::Heads(heads) => node.handle_heads(now, heads),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Entry {
    encoded: Bytes,
    stamp: Stamp,
    outcome: Outcome,
    appended_at: Micros,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Log {
    /// Trimmed entries stay, but only for `Store::logged`.
    entries: Vec<Entry>,
    trimmed: u64,
    claim: Option<Claim>,
}

impl Log {
    fn head(&self) -> u64 {
        self.entries.len() as u64
    }

    fn last_stamp(&self) -> Stamp {
        self.entries.last().map_or(Stamp::ZERO, |entry| entry.stamp)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Store {
    pub now: Micros,
    pub broken: Option<StoreRule>,
    id: StoreId,
    generation: u64,
    versions: BTreeMap<Bytes, Version>,
    logs: BTreeMap<Slot, Log>,
    horizon: Stamp,
    highest: Stamp,
}

impl Store {
    pub fn new(id: StoreId, now: Micros) -> Self {
        Self {
            now,
            broken: None,
            id,
            generation: 1,
            versions: BTreeMap::new(),
            logs: BTreeMap::new(),
            horizon: Stamp::ZERO,
            highest: Stamp::ZERO,
        }
    }

    pub fn identity(&self) -> Identity {
        let mut token_key = [0; 32];
        token_key[..8].copy_from_slice(&self.id.0.to_be_bytes());
        Identity { id: self.id, generation: self.generation, token_key }
    }

    pub fn renew(&mut self, id: StoreId, above_generation: u64) {
        self.id = id;
        self.generation = self.generation.max(above_generation) + 1;
    }

    pub fn claim(&mut self, slot: Slot, holder: u64) -> (Claim, Heads) {
        let log = self.logs.entry(slot).or_default();
        let number = log.claim.map_or(1, |last| last.number + u64::from(last.holder != holder));
        (*log.claim.insert(Claim { slot, number, holder }), self.heads())
    }

    /// What another program does: it changes the value, and none of our metadata.
    pub fn set_behind_the_cache(&mut self, key: impl Into<Bytes>, value: impl Into<Bytes>) {
        self.versions.entry(key.into()).or_default().value = Some(value.into());
    }

    pub fn serve(
        &mut self,
        id: StoreId,
        claim: Claim,
        request: &StoreRequest,
    ) -> Result<Answer, Refusal> {
        if id != self.id {
            return Err(Refusal::IdentityChanged);
        }
        Ok(match request {
            StoreRequest::Append { id, proposals } => {
                Answer::Appended(*id, Some(self.append(claim, proposals)?))
            }
            StoreRequest::Read { id, keys, max_bytes } => {
                Answer::Found(*id, Some(self.read(keys, *max_bytes)))
            }
            StoreRequest::ReadLog { after, max_bytes } => {
                Answer::Log(Some(self.read_log(after, *max_bytes)))
            }
            StoreRequest::Poll => Answer::Heads(Some(self.heads())),
        })
    }

    /// Returns how many keys it dropped.
    pub fn trim(&mut self, log_age: Micros, grace: Micros) -> usize {
        for log in self.logs.values_mut() {
            let old = log.entries.partition_point(|entry| entry.appended_at + log_age <= self.now);
            log.trimmed = log.trimmed.max(old as u64);
        }
        let (trimmed, before) = (self.clock(|log| log.trimmed), self.versions.len());
        let waits_for_trim = self.follows(StoreRule::TrimFirst);
        self.versions.retain(|_, version| {
            let end = match (&version.value, version.expires_at) {
                (None, _) => version.stamp,
                (_, Some(expiry)) => version.stamp.max(Stamp::new(expiry, 63)),
                _ => return true,
            };
            let is_due = end.time() + grace <= self.now
                && version.dot().is_some_and(|dot| trimmed.contains(dot) || !waits_for_trim);
            if is_due {
                self.horizon = self.horizon.max(end);
            }
            !is_due
        });
        self.highest = self.highest.max(self.horizon);
        before - self.versions.len()
    }

    pub fn version(&self, key: &[u8]) -> Version {
        let version = self.versions.get(key).cloned().unwrap_or_default();
        if version.seq == 0 { Version { stamp: self.horizon, ..version } } else { version }
    }

    pub fn heads(&self) -> Heads {
        let written = self.logs.values().filter(|log| log.head() > 0);
        Heads {
            clock: self.clock(Log::head),
            last_stamps: written.map(Log::last_stamp).collect(),
            trimmed: self.clock(|log| log.trimmed),
            highest: self.highest,
            now: self.now,
        }
    }

    pub fn head(&self, slot: Slot) -> u64 {
        self.logs.get(&slot).map_or(0, Log::head)
    }

    /// For checkers: what was logged under `dot`, even if it is trimmed.
    pub fn logged(&self, dot: Dot) -> Option<(Stamp, Outcome)> {
        let entry = self.logs.get(&dot.slot)?.entries.get(dot.seq as usize - 1)?;
        Some((entry.stamp, entry.outcome))
    }

    fn follows(&self, rule: StoreRule) -> bool {
        self.broken != Some(rule)
    }

    fn clock(&self, seq: impl Fn(&Log) -> u64) -> Clock {
        self.logs.iter().map(|(&slot, log)| Dot { slot, seq: seq(log) }).collect()
    }

    fn append(&mut self, claim: Claim, proposals: &[Proposal]) -> Result<Vec<Outcome>, Refusal> {
        let log = self.logs.get(&claim.slot).ok_or(Refusal::WentBackwards)?;
        if self.follows(StoreRule::Fencing) && log.claim != Some(claim) {
            let is_fenced = log.claim.is_some_and(|current| current.number > claim.number);
            return Err(if is_fenced { Refusal::Fenced } else { Refusal::WentBackwards });
        }
        let (head, trimmed) = (log.head(), log.trimmed);
        let writes = || proposals.iter().map(|proposal| &proposal.write);
        if proposals[0].write.dot().seq > head + 1 {
            return Err(Refusal::OutOfSequence);
        }
        let first_new = writes().find(|write| write.dot().seq > head);
        let mut needed = writes().flat_map(|write| write.clock.dots());
        if first_new.is_some_and(|write| write.previous != log.last_stamp())
            || needed.any(|dot| dot.slot != claim.slot && dot.seq > self.head(dot.slot))
        {
            return Err(Refusal::WentBackwards);
        }
        let outcomes = proposals.iter().map(|proposal| match proposal.write.dot() {
            dot if dot.seq > head => self.log(proposal),
            _ if !self.follows(StoreRule::Resend) => self.judge(proposal),
            dot if dot.seq <= trimmed => Outcome::Forgotten,
            dot => self.logged(dot).expect("it is below the head").1,
        });
        Ok(outcomes.collect())
    }

    fn judge(&self, Proposal { write, conditions }: &Proposal) -> Outcome {
        let horizon = if self.follows(StoreRule::Horizon) { self.horizon } else { Stamp::ZERO };
        let conditions_hold = conditions.iter().all(|condition| {
            let current = self.version(&condition.key);
            current.stamp == condition.stamp && current.value == condition.value
        });
        if !is_stamp_acceptable(write.stamp, horizon, self.highest, self.now) {
            Outcome::BadStamp
        } else if !conditions_hold && self.follows(StoreRule::Conditions) {
            Outcome::Conflict
        } else {
            Outcome::Applied
        }
    }

    fn log(&mut self, proposal: &Proposal) -> Outcome {
        let (write, outcome) = (&proposal.write, self.judge(proposal));
        let mut encoded = Vec::with_capacity(write.weight());
        if outcome == Outcome::Applied {
            write.encode(&mut encoded);
            self.highest = self.highest.max(write.stamp);
            for mutation in &write.mutations {
                let current = self.versions.entry(mutation.key.clone()).or_default();
                if write.stamp > current.stamp {
                    *current = write.version(mutation);
                }
            }
        } else {
            write.encode_header(&mut encoded);
            encoded.push(0);
        }
        let entry =
            Entry { encoded: encoded.into(), stamp: write.stamp, outcome, appended_at: self.now };
        self.logs.entry(write.stamp.slot()).or_default().entries.push(entry);
        outcome
    }

    fn read(&self, keys: &[Bytes], max_bytes: usize) -> Found {
        let (mut versions, mut bytes) = (Vec::new(), 0);
        for version in keys.iter().map(|key| self.version(key)) {
            bytes += version.value_len();
            versions.push(Ok(version));
            if bytes > max_bytes {
                break;
            }
        }
        Found { versions, heads: self.heads() }
    }

    /// Slots take turns, so a page may hold a write without those that it depends on.
    fn read_log(&self, after: &Clock, max_bytes: usize) -> LogPage {
        let mut runs: Vec<_> = (self.logs.iter())
            .filter(|(slot, log)| after.get(**slot) >= log.trimmed)
            .map(|(&slot, log)| log.entries.iter().skip(after.get(slot) as usize))
            .collect();
        let (mut writes, mut bytes) = (Vec::new(), 0);
        while !runs.is_empty() {
            runs.retain_mut(|run| {
                let Some(entry) = run.next().filter(|_| bytes <= max_bytes) else { return false };
                bytes += entry.encoded.len();
                writes.push(Write::decode(&mut entry.encoded.clone()).expect("it was encoded"));
                true
            });
        }
        LogPage { heads: self.heads(), writes }
    }
}
