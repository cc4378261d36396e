"""From what the nodes report to the ring to follow, and its routes."""

import threading
from collections.abc import Iterable
from contextlib import suppress

from ._address import Address, parse_address
from ._link import Link
from ._routing import Distance, Route, Routes
from .errors import ConfigError, Error
from .v1 import cache_pb2 as pb


class Target:
    """An address that is kept connected until it is dropped."""

    def __init__(self, address: Address) -> None:
        self.address, self.is_local = address, address.is_local()
        self.dropped = threading.Event()
        self.link: Link | None = None
        # The ring that the node there last reported.
        self.ring: pb.Members | None = None
        # Since the last link.
        self.failures = 0
        self.error: Error | None = None

    def drop(self) -> None:
        self.dropped.set()
        if self.link:
            self.link.retire()

    def is_linked_in(self, ring: pb.Members) -> bool:
        return bool(self.link and self.ring and self.ring.cluster_id == ring.cluster_id)


def newest_ring(
    present: pb.Members | None, seeds: list[Target], targets: list[Target]
) -> pb.Members | None:
    """Only a seed can lead to another cluster, and only once no link to the present one is left:
    a member's address may have gone to a stranger."""
    base = present
    if not (present and any(target.is_linked_in(present) for target in targets)):
        seed = min((it for it in seeds if it.ring), key=lambda it: not it.link, default=None)
        if seed and seed.ring and not _is_as_new(present, seed.ring):
            base = seed.ring
    if not base:
        return None
    reported = [target.ring for target in targets if target.ring and target.is_linked_in(base)]
    return max([*reported, base], key=lambda ring: ring.epoch)


def _is_as_new(ring: pb.Members | None, other: pb.Members) -> bool:
    return bool(ring and ring.cluster_id == other.cluster_id and ring.epoch >= other.epoch)


def plan_routes(ring: pb.Members, targets: list[Target], machine: str | None) -> Routes:
    """Of several targets that lead to one node, the first is taken."""
    machines = {member.slot: member.machine for member in ring.members}
    uncovered = set(machines)
    routes = []
    for target in targets:
        if (link := target.link) and target.is_linked_in(ring):
            distance = Distance.LOCAL_ADDRESS if target.is_local else Distance.REMOTE
            if machine and machines.get(link.slot) == machine:
                distance = Distance.SAME_MACHINE
            routes.append(Route(link, distance, is_spare=link.slot not in uncovered))
            uncovered.discard(link.slot)
    return Routes(routes)


def addresses_of(members: Iterable[pb.Member]) -> list[Address]:
    addresses = []
    for member in members:
        with suppress(ConfigError):
            addresses.append(parse_address(member.client_address)[0])
    return addresses
