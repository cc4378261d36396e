package causalmesh

import (
	"cmp"
	"slices"
)

const (
	maxSlots = 64
	noSlot   = -1
)

// Routing chooses which node gets a call. Every guarantee holds on every node, so this is a matter
// of speed alone.
type Routing struct {
	policy policy
	slot   int
}

type policy int

const (
	local policy = iota
	spread
	hop
	pinned
)

var (
	// Local, the default, uses one node for as long as it is well: one on this machine if there is
	// any, else a random one.
	Local = Routing{policy: local}
	// Spread uses each node in turn.
	Spread = Routing{policy: spread}
	// Hop never uses the node that answered the session's last call, if there is another.
	Hop = Routing{policy: hop}
)

// Slot uses the node in this slot and no other: while it is away, calls wait and then fail.
func Slot(slot int) Routing { return Routing{pinned, slot} }

type slotSet uint64

func (s slotSet) with(slot int) slotSet  { return s | 1<<(slot%maxSlots) }
func (s slotSet) contains(slot int) bool { return s.with(slot) == s }

// How far away a node is.
const (
	sameMachine = iota
	localAddress
	remote
)

type route struct {
	link     *link
	distance int
	// A seed that the ring does not list, or a second way to a member.
	isSpare bool
}

// A wish is what one attempt of a call asks of the routes.
type wish struct {
	routing Routing
	// Who answered the session's last call.
	lastSlot int
	// Nodes that have failed the call, to be tried after the others.
	failed slotSet
	// Nodes that are still working on the call.
	busy slotSet
}

// routes never change: the cluster makes new ones.
type routes struct {
	// The spares come last.
	all []route
	// How many share the load.
	regular int
	// Closed when there are newer routes.
	outdated chan struct{}
}

func newRoutes(all []route) *routes {
	slices.SortStableFunc(all, func(a, b route) int {
		return cmp.Or(penalty(a.isSpare)-penalty(b.isSpare), a.link.slot-b.link.slot)
	})
	regular := slices.IndexFunc(all, func(r route) bool { return r.isSpare })
	if regular <= 0 {
		regular = len(all)
	}
	return &routes{all, regular, make(chan struct{})}
}

func (r *routes) slots() []int {
	var slots []int
	for _, route := range r.all {
		if route.link.isOpen() {
			slots = append(slots, route.link.slot)
		}
	}
	slices.Sort(slots)
	return slices.Compact(slots)
}

// choose returns the best link, or nil. Among equals, turn decides.
func (r *routes) choose(w wish, turn uint32) *link {
	if r.regular == 0 {
		return nil
	}
	first := r.all[turn%uint32(r.regular)].link.slot
	if w.routing.policy == pinned {
		first = w.routing.slot
	} else if w.routing.policy == hop && w.lastSlot != noSlot {
		first = w.lastSlot + 1
	}
	var best *link
	var lowest int
	for _, route := range r.all {
		l := route.link
		if (w.routing.policy == pinned && l.slot != first) || w.busy.contains(l.slot) || !l.isOpen() {
			continue
		}
		flaws := penalty(l.isSuspect.Load())<<4 | penalty(w.failed.contains(l.slot))<<3 | penalty(route.isSpare)<<2
		if w.routing.policy == local {
			flaws |= route.distance
		}
		if cost := flaws*maxSlots + (l.slot-first+maxSlots)%maxSlots; best == nil || cost < lowest {
			best, lowest = l, cost
		}
	}
	return best
}

func penalty(applies bool) int {
	if applies {
		return 1
	}
	return 0
}
