package main

import (
	"context"
	"crypto/rand"

	causalmesh "causalmesh.io/client"
)

// composeReview fans out to upload the parts, in to store the review, and out again to list it.
func (p *platform) composeReview(ctx context.Context, in input) error {
	in.ReviewID = rand.Text()
	err := p.workflow(ctx, func(c cache) error {
		err := p.fanOut(ctx, c, in, "upload-user", "upload-movie", "upload-rating", "upload-text")
		if err == nil {
			_, err = p.invoke(ctx, c, "store-review", in)
		}
		return err
	})
	if err != nil {
		return err
	}
	// The lists need conditional writes, which are no part of a transaction, so they come after it.
	return p.fanOut(ctx, cache{session: causalmesh.FromContext(ctx)}, in, "list-for-user", "list-for-movie")
}

// readReviews learns from its first function which keys its second one reads.
func (p *platform) readReviews(ctx context.Context, movie string) (reviews []string, err error) {
	err = p.workflow(ctx, func(c cache) error {
		ids, err := p.invoke(ctx, c, "read-movie", input{Movie: movie})
		if err == nil {
			reviews, err = p.invoke(ctx, c, "read-reviews", input{ReviewIDs: ids})
		}
		return err
	})
	return reviews, err
}
