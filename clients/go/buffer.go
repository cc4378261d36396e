package causalmesh

import (
	"maps"
	"math/rand/v2"
	"slices"

	pb "causalmesh.io/client/internal/cachepb"
)

// A buffer holds a transaction's writes by key. Branches share them, so they are never changed.
//
// A branch that only inherited a key must not undo another's change to it, even when the two meet as
// text in a process that never saw their fork. So a write that another branch may hold has an id,
// and each key remembers the ids of the writes that its present one has replaced.
type buffer map[string]*pb.BufferedWrite

// unshared is the id of a write that no other branch has seen. Overwriting it leaves no trace.
const unshared = 0

func (b buffer) sorted() (writes []*pb.BufferedWrite) {
	for _, key := range slices.Sorted(maps.Keys(b)) {
		writes = append(writes, b[key])
	}
	return writes
}

// entries returns each key's present entry.
func (b buffer) entries() (entries []*pb.Entry) {
	for _, write := range b.sorted() {
		entries = append(entries, write.Entry)
	}
	return entries
}

func (b buffer) get(key string) *pb.Entry { return b[key].GetEntry() }

func (b buffer) put(key string, entry *pb.Entry) {
	b[key] = supersede(&pb.BufferedWrite{Entry: entry}, b[key])
}

// share returns a copy for another branch to start from, or to merge.
func (b buffer) share() buffer {
	for key, write := range b {
		if write.Id == unshared {
			b[key] = &pb.BufferedWrite{Entry: write.Entry, Id: rand.Uint64() | 1, Replaced: write.Replaced}
		}
	}
	return maps.Clone(b)
}

// merge takes the changes of a shared branch, which wins a key that both have changed.
func (b buffer) merge(branch buffer) {
	for key, theirs := range branch {
		if ours := b[key]; slices.Contains(ours.GetReplaced(), theirs.Id) {
			b[key] = supersede(ours, theirs)
		} else {
			b[key] = supersede(theirs, ours)
		}
	}
}

// supersede returns winner as a write that has replaced loser, which may be nil.
func supersede(winner, loser *pb.BufferedWrite) *pb.BufferedWrite {
	replaced := slices.Concat(winner.Replaced, loser.GetReplaced())
	if id := loser.GetId(); id != unshared && id != winner.Id {
		replaced = append(replaced, id)
	}
	slices.Sort(replaced)
	return &pb.BufferedWrite{Entry: winner.Entry, Id: winner.Id, Replaced: slices.Compact(replaced)}
}
