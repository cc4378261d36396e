// Posts is the service that keeps Alice's post, and asks the access service who may read it.
package main

import (
	"errors"
	"flag"
	"io"
	"log"
	"net/http"
	"net/url"
	"time"

	causalmesh "causalmesh.io/client"
)

var (
	listen = flag.String("listen", "127.0.0.1:8002", "where to serve")
	access = flag.String("access", "http://127.0.0.1:8001", "the access service")
	caller = &http.Client{Transport: causalmesh.Transport{}, Timeout: time.Minute}
)

func main() {
	flag.Parse()
	config := causalmesh.ConfigFromEnv()
	// Each call goes to the next node, as if the service had a replica on every machine.
	config.Routing, config.Timeout = causalmesh.Spread, 30*time.Second
	client, err := causalmesh.New(config)
	if err != nil {
		log.Fatal(err)
	}
	http.HandleFunc("PUT /post", write)
	http.HandleFunc("GET /post", read)
	log.Fatal(http.ListenAndServe(*listen, client.Middleware(http.DefaultServeMux)))
}

func write(w http.ResponseWriter, request *http.Request) {
	ctx := request.Context()
	post, err := io.ReadAll(http.MaxBytesReader(w, request.Body, 1<<20))
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
	} else if err := causalmesh.FromContext(ctx).Set(ctx, "post", post); err != nil {
		fail(w, err)
	}
}

// fail does not invite the caller to try again with a token that can never work.
func fail(w http.ResponseWriter, err error) {
	status := http.StatusServiceUnavailable
	if errors.Is(err, causalmesh.ErrDamagedToken) || errors.Is(err, causalmesh.ErrForeignToken) {
		status = http.StatusBadRequest
	}
	http.Error(w, err.Error(), status)
}

func read(w http.ResponseWriter, request *http.Request) {
	// The post comes first. The session then knows its causes, and takes them to the access service.
	post, err := causalmesh.FromContext(request.Context()).Get(request.Context(), "post")
	var listed int
	if err == nil {
		listed, err = askAccess(request)
	}
	switch {
	case err != nil:
		fail(w, err)
	case listed == http.StatusNotFound:
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		w.Write(post)
	case listed == http.StatusNoContent:
		http.Error(w, "Alice has blocked you.", http.StatusForbidden)
	default:
		http.Error(w, "the access service has failed", http.StatusBadGateway)
	}
}

func askAccess(request *http.Request) (status int, err error) {
	target := *access + "/blocked/" + url.PathEscape(request.FormValue("reader"))
	question, err := http.NewRequestWithContext(request.Context(), http.MethodGet, target, nil)
	if err != nil {
		return 0, err
	}
	answer, err := caller.Do(question)
	if err != nil {
		return 0, err
	}
	return answer.StatusCode, answer.Body.Close()
}
