package main

import (
	"context"

	causalmesh "causalmesh.io/client"
)

// A cache is what a function reads and writes: the request's session, or a branch of a transaction.
type cache struct {
	session *causalmesh.Session
	// Nil in a plain workflow.
	transaction *causalmesh.Transaction
}

func (c cache) get(ctx context.Context, keys ...string) ([][]byte, error) {
	if c.transaction != nil {
		return c.transaction.GetMany(ctx, keys...)
	}
	return c.session.GetMany(ctx, keys...)
}

func (c cache) set(ctx context.Context, key, value string) error {
	if c.transaction != nil {
		return c.transaction.Set(key, []byte(value))
	}
	return c.session.Set(ctx, key, []byte(value))
}

// export returns the transaction's context, and nothing in a plain workflow.
func (c cache) export(ctx context.Context) (string, error) {
	if c.transaction == nil {
		return "", nil
	}
	return c.transaction.Export(ctx)
}
