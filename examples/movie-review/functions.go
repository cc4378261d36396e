package main

import (
	"context"
	"fmt"
	"strings"
)

// An input is what a workflow passes to each of its functions.
type input struct {
	ReviewID, User, Movie, Text string
	Rating                      int
	ReviewIDs                   []string
}

type function func(context.Context, cache, input) ([]string, error)

// No function waits or retries for another's write. Each counts on seeing all that came before it
// in its workflow, and fails if it does not.
var functions = map[string]function{
	"upload-user":   upload("user", func(in input) string { return in.User }),
	"upload-movie":  upload("movie", func(in input) string { return in.Movie }),
	"upload-rating": upload("rating", func(in input) string { return fmt.Sprint(in.Rating, "/10") }),
	"upload-text":   upload("text", func(in input) string { return in.Text }),
	"store-review":  storeReview,
	"list-for-user": func(ctx context.Context, c cache, in input) ([]string, error) {
		return nil, prepend(ctx, c.session, "user:"+in.User+":reviews", in.ReviewID)
	},
	"list-for-movie": func(ctx context.Context, c cache, in input) ([]string, error) {
		return nil, prepend(ctx, c.session, "movie:"+in.Movie+":reviews", in.ReviewID)
	},
	"read-movie": func(ctx context.Context, c cache, in input) ([]string, error) {
		return entriesOf(ctx, c, "movie:"+in.Movie+":reviews")
	},
	"read-reviews": func(ctx context.Context, c cache, in input) ([]string, error) {
		return getAll(ctx, c, "review:", in.ReviewIDs...)
	},
}

func upload(part string, of func(input) string) function {
	return func(ctx context.Context, c cache, in input) ([]string, error) {
		return nil, c.set(ctx, "draft:"+in.ReviewID+":"+part, of(in))
	}
}

func storeReview(ctx context.Context, c cache, in input) ([]string, error) {
	parts, err := getAll(ctx, c, "draft:"+in.ReviewID+":", "user", "movie", "rating", "text")
	if err != nil {
		return nil, err
	}
	return nil, c.set(ctx, "review:"+in.ReviewID, strings.Join(parts, " | "))
}

func getAll(ctx context.Context, c cache, prefix string, names ...string) ([]string, error) {
	keys := make([]string, len(names))
	for i, name := range names {
		keys[i] = prefix + name
	}
	values, err := c.get(ctx, keys...)
	texts := make([]string, len(values))
	for i, value := range values {
		if value == nil {
			return nil, fmt.Errorf("%s is missing: an effect was seen before its cause", keys[i])
		}
		texts[i] = string(value)
	}
	return texts, err
}
