package causalmesh

import (
	"time"

	pb "causalmesh.io/client/internal/cachepb"
)

// The nodes' limits are checked before sending: a message that is too large would end the stream
// that all calls share.
const (
	maxKeyBytes     = 8 << 10
	maxValueBytes   = 8 << 20
	maxRequestBytes = 32 << 20
	maxMessageBytes = 40 << 20
	maxKeys         = 10_000
	maxTTL          = 36_525 * 24 * time.Hour
)

func checkKeys(keys []string) ([][]byte, error) {
	checked := make([][]byte, len(keys))
	for i, key := range keys {
		checked[i] = []byte(key)
	}
	return checked, checkSizes(len(keys), func(i int) (int, int) { return len(keys[i]), 0 })
}

func checkEntries(entries ...*pb.Entry) error {
	return checkSizes(len(entries), func(i int) (int, int) { return len(entries[i].Key), len(entries[i].Value) })
}

func checkPair(key string, valueBytes int) error {
	return checkSizes(1, func(int) (int, int) { return len(key), valueBytes })
}

func checkSizes(count int, sizes func(int) (key, value int)) error {
	if count > maxKeys {
		return errorf(ErrTooManyKeys, "the call has %d keys and the limit is 10,000: split it", count)
	}
	total := 0
	for i := range count {
		key, value := sizes(i)
		if key > maxKeyBytes {
			return errorf(ErrKeyTooLarge, "a key has %d bytes and the limit is 8 KiB: shorten or hash it", key)
		}
		if value > maxValueBytes {
			return errorf(ErrValueTooLarge, "a value has %d bytes and the limit is 8 MiB: split it", value)
		}
		total += key + value
	}
	if total > maxRequestBytes {
		return errorf(ErrRequestTooLarge, "the call has %d bytes and the limit is 32 MiB: split it", total)
	}
	return nil
}
