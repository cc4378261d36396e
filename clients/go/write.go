package causalmesh

import (
	"time"

	pb "causalmesh.io/client/internal/cachepb"
)

// A Write is one key's part in [Session.Write].
type Write struct {
	key     string
	value   []byte
	options []WriteOption
}

// Set is a write that sets a key. A nil value is an empty one.
func Set(key string, value []byte, options ...WriteOption) Write {
	if value == nil {
		value = []byte{}
	}
	return Write{key, value, options}
}

// Delete is a write that deletes a key.
func Delete(key string) Write { return Write{key: key} }

// A WriteOption changes how a key is set.
type WriteOption struct{ ttl time.Duration }

// WithTTL makes the key expire after ttl, which is more than zero and at most 100 years.
func WithTTL(ttl time.Duration) WriteOption { return WriteOption{ttl} }

func (w Write) entry() (*pb.Entry, error) {
	entry := &pb.Entry{Key: []byte(w.key), Value: w.value}
	for _, option := range w.options {
		var err error
		if entry.TtlMs, err = ttlMillis(option.ttl); err != nil {
			return nil, err
		}
	}
	return entry, checkEntries(entry)
}

// ttlMillis rounds up, because on the wire zero means no expiry.
func ttlMillis(ttl time.Duration) (uint64, error) {
	if ttl <= 0 || ttl > maxTTL {
		return 0, errorf(ErrInvalidRequest, "the time to live is %v: give more than zero and at most 100 years", ttl)
	}
	return uint64((ttl + time.Millisecond - 1) / time.Millisecond), nil
}
