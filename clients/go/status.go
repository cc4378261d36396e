package causalmesh

import (
	"context"
	"slices"
	"sync"
	"time"

	pb "causalmesh.io/client/internal/cachepb"
)

// Members lists the nodes of a cluster.
type Members struct {
	// ClusterID names the cluster. Epochs compare only within one.
	ClusterID string
	// Epoch rises with every change of the members.
	Epoch uint64
	// Members is in ring order.
	Members []Member
}

// A Member is one cache node.
type Member struct {
	// Slot is its number, from 0 to 63.
	Slot int
	// Address is HOST:PORT of its gRPC API.
	Address string
	// Machine is the Kubernetes node that it runs on.
	Machine string
}

// NodeStatus is what one node says of itself.
type NodeStatus struct {
	Member
	// Err says why the node could not be asked. The fields below are then zero.
	Err error
	// Version is the node's release, and Epoch that of the ring that it follows.
	Version string
	Epoch   uint64
	// Serving says that it takes calls and is not about to stop.
	Serving bool
	// StoreError says why it cannot use the store.
	StoreError string
	// Hits and Misses count the keys read from memory, and from the store, since it started.
	Hits, Misses uint64
	// Lag is how long the oldest write that it holds but does not show yet has been waiting.
	Lag                                     time.Duration
	CachedKeys, MemoryBytes, MaxMemoryBytes uint64
}

func membersFromWire(ring *pb.Members) Members {
	members := Members{ClusterID: ring.GetClusterId(), Epoch: ring.GetEpoch()}
	for _, member := range ring.GetMembers() {
		members.Members = append(members.Members, Member{int(member.Slot), member.ClientAddress, member.Machine})
	}
	return members
}

// Status asks a seed for the ring, then each member how it is, whether or not they are serving. Each
// of the two steps may take the timeout. With discovery off it asks only the seed.
func (c *Client) Status(ctx context.Context) ([]NodeStatus, error) {
	seed, failure := c.firstSeed(ctx)
	if failure != nil {
		return nil, inContext(ctx, failure)
	}
	isSeed := func(member Member) bool { return member.Slot == int(seed.status.Slot) }
	asked := slices.DeleteFunc(membersFromWire(seed.status.Members).Members, func(member Member) bool {
		return c.cluster.config.DisableDiscovery && !isSeed(member)
	})
	if !slices.ContainsFunc(asked, isSeed) {
		asked = append(asked, Member{Slot: int(seed.status.Slot), Address: seed.address.String()})
	}
	nodes := make([]NodeStatus, len(asked))
	var asking sync.WaitGroup
	for i, member := range asked {
		asking.Go(func() { nodes[i] = c.statusOf(ctx, member, seed.status) })
	}
	asking.Wait()
	return nodes, nil
}

func (c *Client) firstSeed(ctx context.Context) (*connection, *Error) {
	type reply struct {
		seed    *connection
		failure *Error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	seeds := c.cluster.dialer.seeds
	replies := make(chan reply, len(seeds))
	for _, at := range seeds {
		go func() {
			seed, failure := c.visit(ctx, at)
			replies <- reply{seed, failure}
		}()
	}
	var last reply
	for range seeds {
		if last = <-replies; last.failure == nil {
			break
		}
	}
	return last.seed, last.failure
}

func (c *Client) statusOf(ctx context.Context, member Member, seed *pb.StatusResponse) NodeStatus {
	status := seed
	// Behind a port-forward, the seed's own address as a member is out of reach.
	if member.Slot != int(seed.Slot) {
		at, _, failure := parseAddress(member.Address)
		var node *connection
		if failure == nil {
			node, failure = c.visit(ctx, at)
		}
		if failure != nil {
			return NodeStatus{Member: member, Err: failure}
		}
		status = node.status
	}
	if int(status.Slot) != member.Slot || status.Members.GetClusterId() != seed.Members.GetClusterId() {
		return NodeStatus{Member: member, Err: errorf(ErrUnavailable, "another node answers at %s", member.Address)}
	}
	return NodeStatus{
		Member: member, Version: status.Version, Epoch: status.Members.GetEpoch(),
		Serving: status.Serving, StoreError: status.StoreError,
		Hits: status.Hits, Misses: status.Misses, Lag: time.Duration(status.LagMicros) * time.Microsecond,
		CachedKeys: status.CachedKeys, MemoryBytes: status.MemoryBytes, MaxMemoryBytes: status.MaxMemoryBytes,
	}
}

// visit returns a connection that is closed already, for its status.
func (c *Client) visit(ctx context.Context, at address) (*connection, *Error) {
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	node, failure := c.cluster.dialer.dial(ctx, at)
	if failure == nil {
		node.Close()
	}
	return node, failure
}
