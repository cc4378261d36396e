"""Which node gets a call."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

from .errors import ConfigError

if TYPE_CHECKING:
    from ._link import Link

Routing: TypeAlias = Literal["local", "spread", "hop"] | int
"""Every guarantee holds on every node, so this is a matter of speed alone.

- "local", the default: one node for as long as it is well, on this machine if there is any.
- "spread": each node in turn.
- "hop": never the node that answered the session's last call, if there is another.
- A number: the node in this slot and no other. While it is away, calls wait and then fail.
"""

_MAX_SLOTS = 64


def checked_routing(routing: Routing) -> Routing:
    if isinstance(routing, bool) or routing not in ("local", "spread", "hop", *range(_MAX_SLOTS)):
        raise ConfigError(
            f'{routing!r} is no routing: give "local", "spread", "hop" or a slot from 0 to 63'
        )
    return routing


class Distance(IntEnum):
    SAME_MACHINE = 0
    LOCAL_ADDRESS = 1
    REMOTE = 2


class Route(NamedTuple):
    link: "Link"
    distance: Distance
    is_spare: bool
    """A seed that the ring does not list, or a second way to a member."""


@dataclass(slots=True)
class Wish:
    """What one attempt of a call asks of the routes."""

    routing: Routing
    last_slot: int | None
    """Who answered the session's last call."""
    failed: set[int] = field(default_factory=set)
    """Nodes that have failed the call, to be tried after the others."""
    busy: dict[int, "Link"] = field(default_factory=dict)
    """Nodes that are still working on the call."""


class Routes:
    """They never change: the cluster makes new ones."""

    def __init__(self, routes: list[Route]) -> None:
        self._routes = routes
        members = [route for route in routes if not route.is_spare]
        self._sharing_load = sorted(route.link.slot for route in members or routes)

    def slots(self) -> list[int]:
        return sorted({route.link.slot for route in self._routes if route.link.is_open})

    def choose(self, wish: Wish, turn: int) -> "Link | None":
        """The best link. Among equals, `turn` decides."""
        if not self._routes:
            return None
        routes = [it for it in self._routes if it.link.is_open and it.link.slot not in wish.busy]
        first = self._sharing_load[turn % len(self._sharing_load)]
        if isinstance(wish.routing, int):
            routes = [route for route in routes if route.link.slot == wish.routing]
        elif wish.routing == "hop" and wish.last_slot is not None:
            first = wish.last_slot + 1

        def cost(route: Route) -> tuple[int, ...]:
            return (
                route.link.is_suspect,
                route.link.slot in wish.failed,
                route.is_spare,
                route.distance if wish.routing == "local" else 0,
                (route.link.slot - first) % _MAX_SLOTS,
            )

        return min(routes, key=cost).link if routes else None
