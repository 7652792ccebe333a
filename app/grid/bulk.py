"""Working on thousands of elements at once."""

import gc
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager


def alike(keys: Iterable[Hashable]) -> list[list[int]]:
    """Return the places of equal keys, a list for each key."""
    places = defaultdict(list)
    for place, key in enumerate(keys):
        places[key].append(place)
    return list(places.values())


@contextmanager
def collector_paused() -> Iterator[None]:
    """Making many objects that all stay would set off one vain garbage collection after another."""
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()
