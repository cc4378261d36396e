package causalmesh

import (
	"maps"
	"slices"

	"google.golang.org/protobuf/proto"

	pb "causalmesh.io/client/internal/cachepb"
)

// A buffer holds a transaction's writes by key.
//
// A branch that only inherited a key must not undo another's change to it, even when the two meet as
// text in a process that never saw their fork. So each key has a lineage: the entries that it had at
// earlier forks and exports, then its present one. A prefix of another lineage has nothing new.
type buffer map[string]lineage

type lineage struct {
	// Oldest first, and never empty. Branches share the array, so it is never written to.
	entries []*pb.Entry
	// How many of them another branch may have inherited. The rest can be replaced.
	shared int
}

func bufferFromLineages(entries []*pb.Entry) buffer {
	b := buffer{}
	for _, entry := range entries {
		grown := append(b[string(entry.Key)].entries, entry)
		b[string(entry.Key)] = lineage{grown, len(grown)}
	}
	return b
}

// lineages returns every entry, by key and then by age.
func (b buffer) lineages() (entries []*pb.Entry) {
	for _, key := range slices.Sorted(maps.Keys(b)) {
		entries = append(entries, b[key].entries...)
	}
	return entries
}

// writes returns each key's present entry.
func (b buffer) writes() (entries []*pb.Entry) {
	for _, key := range slices.Sorted(maps.Keys(b)) {
		entries = append(entries, b.get(key))
	}
	return entries
}

func (b buffer) get(key string) *pb.Entry {
	if entries := b[key].entries; len(entries) > 0 {
		return entries[len(entries)-1]
	}
	return nil
}

// put replaces what no other branch has seen of the key.
func (b buffer) put(key string, entries ...*pb.Entry) {
	ours := b[key]
	b[key] = lineage{slices.Concat(ours.entries[:ours.shared], entries), ours.shared}
}

// share notes that a branch starts from here.
func (b buffer) share() {
	for key, ours := range b {
		b[key] = lineage{ours.entries, len(ours.entries)}
	}
}

// merge takes the changes of branch, which wins a key that both have changed.
func (b buffer) merge(branch buffer) {
	for key, theirs := range branch {
		ours, common := b[key], 0
		for common < min(len(ours.entries), len(theirs.entries)) && proto.Equal(ours.entries[common], theirs.entries[common]) {
			common++
		}
		if common < len(theirs.entries) {
			b.put(key, theirs.entries[min(common, ours.shared):]...)
		}
	}
}
