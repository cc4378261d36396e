package causalmesh

import pb "causalmesh.io/client/internal/cachepb"

// newestRing picks the ring to follow. Only a seed can lead to another cluster, and only once no
// link to the present one is left: a member's address may have gone to a stranger.
func newestRing(present *pb.Members, seeds []address, targets map[address]*target) *pb.Members {
	newest := present
	if present == nil || !isLinked(present, targets) {
		var seed *target
		for _, at := range seeds {
			if t := targets[at]; t != nil && t.ring != nil && (seed == nil || seed.link == nil && t.link != nil) {
				seed = t
			}
		}
		if seed != nil && (!seed.isIn(present) || seed.ring.Epoch > present.Epoch) {
			newest = seed.ring
		}
	}
	for _, t := range targets {
		if t.link != nil && t.isIn(newest) && t.ring.Epoch >= newest.Epoch {
			newest = t.ring
		}
	}
	return newest
}

func isLinked(ring *pb.Members, targets map[address]*target) bool {
	for _, t := range targets {
		if t.link != nil && t.isIn(ring) {
			return true
		}
	}
	return false
}

func (t *target) isIn(ring *pb.Members) bool {
	return t.ring != nil && ring != nil && t.ring.ClusterId == ring.ClusterId
}

// planRoutes takes, of several targets that lead to one node, the first.
func planRoutes(ring *pb.Members, targets []*target, machine string) *routes {
	var all []route
	var covered slotSet
	for _, t := range targets {
		if t.link == nil || !t.isIn(ring) {
			continue
		}
		member := memberIn(ring, t.link.slot)
		distance := remote
		if machine != "" && member.GetMachine() == machine {
			distance = sameMachine
		} else if t.isLocal {
			distance = localAddress
		}
		all = append(all, route{t.link, distance, member == nil || covered.contains(t.link.slot)})
		covered = covered.with(t.link.slot)
	}
	return newRoutes(all)
}

func memberIn(ring *pb.Members, slot int) *pb.Member {
	for _, member := range ring.GetMembers() {
		if int(member.Slot) == slot {
			return member
		}
	}
	return nil
}

func addressesOf(members ...*pb.Member) []address {
	var addresses []address
	for _, member := range members {
		if at, _, failure := parseAddress(member.ClientAddress); failure == nil {
			addresses = append(addresses, at)
		}
	}
	return addresses
}
