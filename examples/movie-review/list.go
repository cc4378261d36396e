package main

import (
	"context"
	"fmt"
	"strings"

	causalmesh "causalmesh.io/client"
)

const (
	// A list keeps this many of its newest entries.
	maxEntries  = 1000
	maxAttempts = 100
)

// prepend changes a list with compare-and-set, which the store decides. A plain write of the longer
// list would lose a concurrent entry, and so would a transaction's.
func prepend(ctx context.Context, session *causalmesh.Session, key, entry string) error {
	list, err := session.Get(ctx, key)
	for attempt := 0; err == nil && attempt < maxAttempts; attempt++ {
		entries := append([]string{entry}, strings.Fields(string(list))...)
		longer := strings.Join(entries[:min(len(entries), maxEntries)], " ")
		var applied bool
		if applied, list, err = session.CompareAndSet(ctx, key, list, []byte(longer)); applied {
			return nil
		}
	}
	if err == nil {
		err = fmt.Errorf("%s kept changing: try again", key)
	}
	return err
}

func entriesOf(ctx context.Context, c cache, key string) ([]string, error) {
	lists, err := c.get(ctx, key)
	if err != nil {
		return nil, err
	}
	return strings.Fields(string(lists[0])), nil
}
