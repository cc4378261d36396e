// Command check runs go-redis with its default settings against the URL in REDIS_URL.
package main

import (
	"context"
	"log"
	"os"
	"reflect"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Panic(err)
	}
	return value
}

func expect(got, want any) {
	if !reflect.DeepEqual(got, want) {
		log.Panicf("got %#v, want %#v", got, want)
	}
}

func main() {
	ctx := context.Background()
	client := redis.NewClient(must(redis.ParseURL(os.Getenv("REDIS_URL"))))
	defer client.Close()

	expect(must(client.ClientInfo(ctx).Result()).Resp, 3)
	expect(must(client.Command(ctx).Result())["get"].ReadOnly, true)
	expect(must(client.Set(ctx, "a", "é", time.Hour).Result()), "OK")
	expect(must(client.TTL(ctx, "a").Result()).Round(time.Hour), time.Hour)
	expect(must(client.MGet(ctx, "a", "absent").Result()), []any{"é", nil})
	expect(client.Get(ctx, "absent").Err(), redis.Nil)
	expect(must(client.SetNX(ctx, "a", "other", time.Hour).Result()), false)

	for _, pipeline := range []redis.Pipeliner{client.TxPipeline(), client.Pipeline()} {
		pipeline.Set(ctx, "n", 1, 0)
		sum, value := pipeline.Incr(ctx, "n"), pipeline.Get(ctx, "n")
		must(pipeline.Exec(ctx))
		expect([]any{sum.Val(), value.Val()}, []any{int64(2), "2"})
	}

	var group sync.WaitGroup
	for range 100 {
		group.Go(func() { must(client.Incr(ctx, "count").Result()) })
	}
	group.Wait()
	expect(must(client.Get(ctx, "count").Int()), 100)

	keys := map[string]bool{}
	for scan := client.Scan(ctx, 0, "", 0).Iterator(); scan.Next(ctx); {
		keys[scan.Val()] = true
	}
	expect(keys, map[string]bool{"a": true, "count": true, "n": true})
	expect(strings.Contains(client.LPush(ctx, "list", 1).Err().Error(), "not supported"), true)

	token := must(client.Do(ctx, "CM.SET", "", "carried", "yes").Text())
	expect(must(client.Do(ctx, "CM.GET", token, "carried").Slice())[1], "yes")
}
