//! Entries by key and by position.

use std::ops::{Index, IndexMut};

use hashbrown::HashTable;

use super::entry::Entry;

const CHUNK_LEN: usize = 4096;

pub(super) type Position = u32;

/// Entries lie without holes in chunks, and a split index holds their positions. So no step moves
/// more than a small part of either, and memory is given back as entries go.
#[derive(Clone, Debug)]
pub(super) struct Table {
    entries: Chunks,
    index: Vec<HashTable<Position>>,
    hasher: ahash::RandomState,
}

#[derive(Clone, Debug, Default)]
struct Chunks(Vec<Vec<Entry>>);

impl Chunks {
    fn get(&self, position: Position) -> &Entry {
        &self.0[position as usize / CHUNK_LEN][position as usize % CHUNK_LEN]
    }
}

impl Table {
    pub fn new(shards: usize, hasher: ahash::RandomState) -> Self {
        Self { entries: Chunks::default(), index: vec![HashTable::new(); shards], hasher }
    }

    pub fn len(&self) -> usize {
        let chunks = &self.entries.0;
        chunks.last().map_or(0, |last| (chunks.len() - 1) * CHUNK_LEN + last.len())
    }

    pub fn hash(&self, key: &[u8]) -> u64 {
        self.hasher.hash_one(key)
    }

    pub fn find(&self, key: &[u8]) -> Option<Position> {
        let hash = self.hash(key);
        self.index[self.shard(hash)].find(hash, |&position| self[position].key() == key).copied()
    }

    /// The key must not be in the table.
    pub fn insert(&mut self, entry: Entry) -> Position {
        let position =
            Position::try_from(self.len()).expect("fewer than 2^32 entries fit in memory");
        let hash = self.hash(entry.key());
        match self.entries.0.last_mut().filter(|chunk| chunk.len() < CHUNK_LEN) {
            Some(chunk) => chunk.push(entry),
            None => self.entries.0.push(vec![entry]),
        }
        let shard = self.shard(hash);
        self.index[shard].insert_unique(hash, position, |&other| {
            self.hasher.hash_one(self.entries.get(other).key())
        });
        position
    }

    /// The last entry moves into the hole, unless it is the one removed.
    pub fn swap_remove(&mut self, position: Position) -> Entry {
        let hash = self.hash(self[position].key());
        let shard = self.shard(hash);
        let index = &mut self.index[shard];
        index
            .find_entry(hash, |&other| other == position)
            .expect("every entry is indexed")
            .remove();
        if index.len() < index.capacity() / 4 {
            index.shrink_to(index.len() * 2, |&other| {
                self.hasher.hash_one(self.entries.get(other).key())
            });
        }

        let last = self.entries.0.last_mut().and_then(Vec::pop).expect("the table has an entry");
        self.entries.0.pop_if(|chunk| chunk.is_empty());
        let last_position = self.len() as Position;
        if position == last_position {
            return last;
        }
        let hash = self.hash(last.key());
        let shard = self.shard(hash);
        *self.index[shard]
            .find_mut(hash, |&other| other == last_position)
            .expect("every entry is indexed") = position;
        std::mem::replace(&mut self[position], last)
    }

    /// Uses bits of the hash that the tables do not.
    fn shard(&self, hash: u64) -> usize {
        (((hash >> 32 & 0xff_ffff) * self.index.len() as u64) >> 24) as usize
    }
}

impl Index<Position> for Table {
    type Output = Entry;

    fn index(&self, position: Position) -> &Entry {
        self.entries.get(position)
    }
}

impl IndexMut<Position> for Table {
    fn index_mut(&mut self, position: Position) -> &mut Entry {
        &mut self.entries.0[position as usize / CHUNK_LEN][position as usize % CHUNK_LEN]
    }
}
