"""Every method of Django's Redis cache backend, against the URL in REDIS_URL."""

import asyncio
import inspect
import os
import time

from django.core.cache.backends.redis import RedisCache

backend = RedisCache(os.environ["REDIS_URL"], {})
called = set()


class Cache:
    """Calls a method of the backend, or its asynchronous twin, and notes which."""

    def __init__(self, prefix):
        self.prefix = prefix

    def __getattr__(self, name):
        called.add(self.prefix + name)
        method = getattr(backend, self.prefix + name)
        if self.prefix:
            return lambda *args, **kwargs: asyncio.run(method(*args, **kwargs))
        return method


def raises(kind, call, *args):
    try:
        call(*args)
    except kind:
        return True
    return False


def wait_for_expiry(cache, key):
    deadline = time.monotonic() + 60
    while cache.has_key(key):
        assert time.monotonic() < deadline, f"{key} does not expire"
        time.sleep(0.05)


for cache in (Cache(""), Cache("a")):
    cache.set("user", {"name": "é", "roles": [1, None]})
    assert cache.get("user") == {"name": "é", "roles": [1, None]}
    assert cache.get("absent", "fallback") == "fallback"
    assert cache.has_key("user") and not cache.has_key("absent")
    assert cache.add("new", 1) and not cache.add("new", 2)
    assert cache.get_or_set("new", 3) == 1 and cache.get_or_set("lazy", lambda: 4) == 4

    assert cache.incr("new", 10) == 11 and cache.decr("new") == 10
    assert raises(ValueError, cache.incr, "absent")
    assert cache.incr_version("new") == 2
    assert cache.get("new") is None and cache.get("new", version=2) == 10
    assert cache.decr_version("new", version=2) == 1 and cache.get("new") == 10

    many = {f"key{index}": index for index in range(2000 if cache.prefix == "" else 20)}
    assert cache.set_many(many) == [] and cache.set_many({"forever": 1}, timeout=None) == []
    assert cache.get_many([*many, "absent"]) == many
    cache.delete_many(list(many))
    assert cache.get_many(list(many)) == {}
    assert cache.delete("user") and not cache.delete("user")

    cache.set("gone", 1, timeout=0)
    assert cache.add("gone", 1, timeout=0) and cache.get("gone") is None
    cache.set("kept", 1)
    cache.set("brief", 1, timeout=1)
    assert cache.touch("kept", None) and cache.touch("forever", 1) and not cache.touch("absent")
    wait_for_expiry(cache, "brief")
    wait_for_expiry(cache, "forever")
    assert cache.get("kept") == 1

    cache.clear()
    assert cache.get_many(["kept", "new", "lazy"]) == {}
    cache.close()

methods = {name for name, _ in inspect.getmembers(backend, inspect.ismethod) if name[0] != "_"}
local = {"get_backend_timeout", "make_key", "make_and_validate_key", "validate_key"}
assert methods - called == local, methods - called
