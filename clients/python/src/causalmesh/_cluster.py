"""Keeps a link to every seed and member, and follows the ring.

Seeds stay connected beside the members. They are the way in when the members' own addresses are out
of reach, and the way back when every known member is gone.
"""

import atexit
import copy
import itertools
import logging
import os
import queue
import random
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ._address import Address
from ._dial import Dialer
from ._link import Link
from ._ring import Target, addresses_of, newest_ring, plan_routes
from ._routing import Routes, Routing, Wish
from ._settings import Settings
from ._waiting import Signal
from .errors import ConfigError, Error, UnavailableError
from .v1 import cache_pb2 as pb

_HANDSHAKE_TIMEOUT = 10.0
_FIRST_REDIAL = 0.02
_SLOWEST_REDIAL = 1.0
# A seed may be a load balancer with one bad backend, so `connected` tries it a few times.
_SEED_ATTEMPTS = 5
# How long `connected` waits for the other members, whose addresses may lead nowhere.
_MEMBER_GRACE = 0.25

# Not the module's own generator, whose sequence belongs to an application that has seeded it.
_random = random.SystemRandom()

# gRPC does not survive a fork while it has connections, even for new ones in the child.
_open: set["Cluster"] = set()


def jitter(pause: float) -> float:
    return pause * _random.uniform(0.5, 1.0)


class Owner:
    """What the caller's handles hold and the cluster's threads do not. The cluster ends with it."""


class Cluster:
    def __init__(self, settings: Settings) -> None:
        if any(cluster._process != os.getpid() for cluster in _open.copy()):
            raise ConfigError(
                "this process was forked while a client was open: close it before the fork, "
                'or use the start method "spawn" or "forkserver"'
            )
        self.dialer = Dialer(settings)
        self.discovery = settings.get("discovery", True)
        self._unary, self._machine = settings.get("unary", False), settings.get("machine")
        self._process: int = os.getpid()
        # Starts at random, so that clients do not all pick one node.
        self._home = _random.getrandbits(32)
        self._turns = itertools.count(self._home)
        self._changed = Signal()
        self._unwanted: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._targets: dict[Address, Target] = {}
        self.ring: pb.Members | None = None
        # Follows from the ring and the targets, and is all that a call reads.
        self.routes = Routes([])
        with self._lock:
            self._follow()
        _open.add(self)
        atexit.register(self.close)

    def owner(self) -> Owner:
        def close_when_unwanted() -> None:
            self._unwanted.get()
            if not self.dialer.is_closed:
                self.close()

        # A finalizer may interrupt a thread that holds any lock, so it only wakes this one.
        threading.Thread(target=close_when_unwanted, name="causalmesh closer", daemon=True).start()
        owner = Owner()
        weakref.finalize(owner, self._unwanted.put, None).atexit = False
        return owner

    def close(self) -> None:
        atexit.unregister(self.close)
        if os.getpid() == self._process:
            self.dialer.close()
            _open.discard(self)
            self._unwanted.put(None)
            with self._lock:
                self._follow()

    def choose(self, wish: Wish) -> Link | None:
        self.check_usable()
        turn = self._home if wish.routing == "local" else next(self._turns)
        return self.routes.choose(wish, turn)

    def check_usable(self) -> None:
        if os.getpid() != self._process:
            raise ConfigError("the client was made before a fork: make it only after the fork")
        if self.dialer.is_closed:
            raise UnavailableError("the client is closed")

    async def wait_for_link(self, wish: Wish, deadline: float) -> Link:
        if link := await self._changed.wait_for(lambda: self.choose(wish), deadline):
            return link
        raise self._why_unavailable(wish.routing)

    async def connected(self, deadline: float) -> None:
        """Waits for the first link, and then briefly for the rest, so that calls have a choice."""
        self.check_usable()
        await self._changed.wait_for(
            lambda: self.routes.slots() or self._all(lambda it: it.failures >= _SEED_ATTEMPTS),
            deadline,
        )
        if not self.routes.slots():
            raise self._why_unavailable("local")
        await self._changed.wait_for(
            lambda: self._all(lambda it: it.link or it.failures),
            min(deadline, time.monotonic() + _MEMBER_GRACE),
        )

    def _all(self, holds: Callable[[Target], object]) -> bool:
        with self._lock:
            return all(map(holds, self._targets.values()))

    def _why_unavailable(self, routing: Routing) -> Error:
        with self._lock:
            asked, silence = self.dialer.seeds, f"{self.dialer.seeds[0]} did not answer in time"
            if isinstance(routing, int) and self.ring:
                asked = addresses_of(it for it in self.ring.members if it.slot == routing)
                cause = "cannot be reached" if asked else "is not in the ring"
                silence = f"the node in slot {routing} {cause}"
            errors = [it.error for it in self._targets.values() if it.address in asked and it.error]
        # A node that answered and refused says more than one that is down.
        errors.sort(key=lambda error: isinstance(error, UnavailableError))
        return copy.copy(errors[0]) if errors else UnavailableError(silence)

    def _keep_connected(self, target: Target) -> None:
        pause = _FIRST_REDIAL
        while not target.dropped.is_set():
            try:
                if self._hold_link(target) > _SLOWEST_REDIAL:
                    pause = _FIRST_REDIAL
                error: Error = UnavailableError(f"the connection to {target.address} has ended")
            except Error as failure:
                error = failure
            logging.getLogger("causalmesh").debug("no link to %s: %s", target.address, error)
            with self._changing():
                target.link, target.failures, target.error = None, target.failures + 1, error
            target.dropped.wait(jitter(pause))
            pause = min(2 * pause, _SLOWEST_REDIAL)

    def _hold_link(self, target: Target) -> float:
        """Opens a link, blocks until it retires, and says how long it has lasted."""

        def report(ring: pb.Members) -> None:
            with self._changing():
                target.ring = ring

        connection = self.dialer.dial(target.address, _HANDSHAKE_TIMEOUT)
        # Even a node that does not serve can tell who does.
        report(connection.status.members)
        retired = threading.Event()
        link = Link(
            connection,
            unary=self._unary,
            on_ring=report,
            on_retire=retired.set,
            hang_up=lambda: self.dialer.hang_up(connection.channel),
        )
        link.open(_HANDSHAKE_TIMEOUT)
        since = time.monotonic()
        with self._changing():
            target.link, target.failures, target.error = link, 0, None
        if target.dropped.is_set():
            link.retire()
        retired.wait()
        return time.monotonic() - since

    @contextmanager
    def _changing(self) -> Iterator[None]:
        with self._lock:
            yield
            self._follow()

    def _follow(self) -> None:
        """Brings the ring, the targets and the routes into line with what the targets report."""
        seeds = [self._targets[seed] for seed in self.dialer.seeds if seed in self._targets]
        self.ring = newest_ring(self.ring, seeds, list(self._targets.values()))
        members = addresses_of(self.ring.members) if self.ring and self.discovery else []
        # A member's own address comes first: it is better than a seed that leads there by a proxy.
        wanted = [] if self.dialer.is_closed else members + self.dialer.seeds
        former, self._targets = self._targets, {}
        for address in dict.fromkeys(wanted):
            kept = former.pop(address, None)
            self._targets[address] = kept or self._start_target(address)
        for target in former.values():
            target.drop()
        if self.ring:
            self.routes = plan_routes(self.ring, list(self._targets.values()), self._machine)
        self._changed.notify()

    def _start_target(self, address: Address) -> Target:
        target, name = Target(address), f"causalmesh link {address}"
        threading.Thread(target=self._keep_connected, args=[target], name=name, daemon=True).start()
        return target
