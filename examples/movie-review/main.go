// Movie-review runs a movie review service as workflows whose functions land on different nodes.
package main

import (
	"context"
	"crypto/rand"
	"flag"
	"fmt"
	"log"
	"slices"
	"strings"
	"time"

	causalmesh "causalmesh.io/client"
)

const (
	users       = 8
	reviewsEach = 3
)

func main() {
	transactions := flag.Bool("transactions", false, "run each workflow as one transaction")
	flag.Parse()
	if err := demonstrate(context.Background(), *transactions); err != nil {
		log.Fatal(err)
	}
}

func demonstrate(ctx context.Context, transactions bool) error {
	config := causalmesh.ConfigFromEnv()
	config.Timeout = 30 * time.Second
	client, err := causalmesh.Connect(ctx, config)
	if err != nil {
		return err
	}
	defer client.Close()
	p := &platform{client: client, transactions: transactions}
	for _, member := range client.Members().Members {
		if err := p.startHost(member.Slot); err != nil {
			return err
		}
	}

	movie, everyone := rand.Text(), client.Session()
	err = inParallel(users, func(user int) error {
		session := client.Session()
		defer everyone.Join(session)
		return p.visit(causalmesh.NewContext(ctx, session), fmt.Sprint("user", user), movie)
	})
	if err != nil {
		return err
	}
	reviews, err := p.readReviews(causalmesh.NewContext(ctx, everyone), movie)
	if err != nil {
		return err
	}
	fmt.Printf("%d reviews written, %d read back, by functions on %d nodes\n", users*reviewsEach, len(reviews), len(p.hosts))
	if lost := users*reviewsEach - len(reviews); lost != 0 {
		return fmt.Errorf("%d reviews were lost", lost)
	}
	return nil
}

// visit is one user, who expects each of her reviews on the movie's page right after writing it.
func (p *platform) visit(ctx context.Context, user, movie string) error {
	for viewing := 1; viewing <= reviewsEach; viewing++ {
		text := fmt.Sprintf("Viewing %d by %s.", viewing, user)
		if err := p.composeReview(ctx, input{User: user, Movie: movie, Rating: 6 + viewing, Text: text}); err != nil {
			return err
		}
		reviews, err := p.readReviews(ctx, movie)
		if err != nil {
			return err
		}
		if !slices.ContainsFunc(reviews, func(review string) bool { return strings.HasSuffix(review, text) }) {
			return fmt.Errorf("%s does not see her own review", user)
		}
	}
	return nil
}
