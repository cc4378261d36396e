package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	causalmesh "causalmesh.io/client"
)

// A platform runs each function on the next of its hosts, as a serverless scheduler might.
type platform struct {
	client       *causalmesh.Client
	transactions bool
	hosts        []string
	turn         atomic.Uint32
}

// A message is a function's request or its reply. The session travels beside it, in a header.
type message struct {
	Input       input
	Output      []string
	Transaction string
	Error       string
	IsExpired   bool
}

var caller = &http.Client{Transport: causalmesh.Transport{}, Timeout: time.Minute}

// startHost stands in for a machine: an HTTP server whose functions use that machine's cache node.
func (p *platform) startHost(slot int) error {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	client := p.client.WithRouting(causalmesh.Slot(slot))
	routes := http.NewServeMux()
	for name, function := range functions {
		routes.HandleFunc("POST /"+name, func(w http.ResponseWriter, request *http.Request) {
			reply, err := run(function, request)
			if err != nil {
				reply = message{Error: err.Error(), IsExpired: errors.Is(err, causalmesh.ErrSnapshotExpired)}
			}
			json.NewEncoder(w).Encode(reply)
		})
	}
	go http.Serve(listener, client.Middleware(routes))
	p.hosts = append(p.hosts, "http://"+listener.Addr().String())
	return nil
}

func run(function function, request *http.Request) (reply message, err error) {
	ctx := request.Context()
	c := cache{session: causalmesh.FromContext(ctx)}
	var call message
	if err = json.NewDecoder(request.Body).Decode(&call); err == nil && call.Transaction != "" {
		c.transaction, err = c.session.ResumeTransaction(call.Transaction)
	}
	if err == nil {
		reply.Output, err = function(ctx, c, call.Input)
	}
	if err == nil {
		reply.Transaction, err = c.export(ctx)
	}
	return reply, err
}

// workflow runs body in the session of ctx, and in a transaction if the platform uses them.
func (p *platform) workflow(ctx context.Context, body func(cache) error) error {
	session := causalmesh.FromContext(ctx)
	if !p.transactions {
		return body(cache{session: session})
	}
	return session.Transact(ctx, func(transaction *causalmesh.Transaction) error {
		return body(cache{session, transaction})
	})
}

// invoke calls a function, and joins what it did into the workflow.
func (p *platform) invoke(ctx context.Context, c cache, name string, in input) ([]string, error) {
	exported, err := c.export(ctx)
	if err != nil {
		return nil, err
	}
	host := p.hosts[p.turn.Add(1)%uint32(len(p.hosts))]
	reply, err := post(ctx, host+"/"+name, message{Input: in, Transaction: exported})
	if err != nil {
		return nil, err
	}
	if reply.IsExpired {
		c.transaction.MarkExpired()
	}
	if reply.Error != "" {
		return nil, fmt.Errorf("%s: %s", name, reply.Error)
	}
	if c.transaction == nil {
		return reply.Output, nil
	}
	branch, err := c.session.ResumeTransaction(reply.Transaction)
	if err != nil {
		return nil, err
	}
	return reply.Output, c.transaction.Join(branch)
}

func (p *platform) fanOut(ctx context.Context, c cache, in input, names ...string) error {
	return inParallel(len(names), func(i int) error {
		_, err := p.invoke(ctx, c, names[i], in)
		return err
	})
}

func post(ctx context.Context, url string, call message) (reply message, err error) {
	body, err := json.Marshal(call)
	if err != nil {
		return reply, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(body))
	if err != nil {
		return reply, err
	}
	response, err := caller.Do(request)
	if err != nil {
		return reply, err
	}
	defer response.Body.Close()
	err = json.NewDecoder(response.Body).Decode(&reply)
	return reply, err
}

func inParallel(count int, task func(int) error) (err error) {
	ends := make(chan error)
	for i := range count {
		go func() { ends <- task(i) }()
	}
	for range count {
		err = errors.Join(err, <-ends)
	}
	return err
}
