"""Storage for events: a heap, and chains of edges that wait.

The interpreter uses `heapq` and nested tuples. Compiled code keeps both in arrays that
are allocated in advance. Events are totally ordered, so the two agree.
"""

from functools import partial
from heapq import heappop, heappush
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mtdesign.matching.compiled import compiled_as, kernel

# (time, outer vertex, other vertex, weight), or (time, -1, serial, blossom) for expiry
Event: TypeAlias = tuple[float, int, int, float]
# A list in the interpreter, and a Store in compiled code.
Queue: TypeAlias = Any
# A chain of waiting edges, 0 if empty.
Chain: TypeAlias = Any

# Both vertices go in one number, which orders events that are due together.
_EVENT = np.dtype([("due", "f8"), ("ends", "i8"), ("weight", "f8")])
_CELL = np.dtype([("rest", "i8"), ("u", "i4"), ("v", "i4"), ("weight", "f8")])
# Places in `Store.counts`: the lengths of its three arrays, and the first free cell.
_HEAP, _LATER, _CELLS, _FREE = range(4)
# About one in this many of the later events enters the heap at a time.
_SHARE = 32


class Store(NamedTuple):
    """The arrays behind the heap and the chains.

    Events beyond the horizon stay unsorted in `later`. Most are never needed, and the
    heap of the rest is small enough to stay in the processor's cache.
    """

    heap: Any
    later: Any
    cells: Any
    counts: Any
    horizon: Any


def roomy_store(margin: int, store: Store | None = None) -> Store:
    """Return a store, with the contents of `store`, that `has_room` for `margin`."""
    if store is None:
        nothing, counts = np.empty(0, _EVENT), np.array([0, 0, 1, 0], dtype=np.int64)
        store = Store(nothing, nothing, np.empty(1, _CELL), counts, np.full(1, -np.inf))
    if _store_has_room(store, margin):
        return store
    # Memory is only taken up once it is written to, so the margin costs nothing.
    capacity = 2 * (store.counts[:_FREE].sum() + margin)
    arrays = [np.empty(capacity, old.dtype) for old in store[:_FREE]]
    for new, old, length in zip(arrays, store, store.counts, strict=False):
        new[:length] = old[:length]
    return Store._make([*arrays, store.counts, store.horizon])


@kernel
def _read(events: Any, place: int) -> Any:
    row = events[place]
    return row.due, row.ends, row.weight


@kernel
def _write(events: Any, place: int, event: Any) -> None:
    row = events[place]
    row.due, row.ends, row.weight = event


@kernel
def _precedes(a: Any, b: Any) -> bool:
    # Unlike `and` and `or`, these operators leave no branch to be guessed wrongly.
    return (a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))


@kernel
def _rise(heap: Any, place: int, event: Any) -> None:
    """Put an event at or above this vacant place."""
    while place and _precedes(event, _read(heap, (place - 1) >> 1)):
        _write(heap, place, _read(heap, (place - 1) >> 1))
        place = (place - 1) >> 1
    _write(heap, place, event)


@kernel
def _refill(queue: Queue) -> None:
    """Move the horizon on, and the events that it passes into the empty heap."""
    later, counts, horizon, kept = queue.later, queue.counts, np.inf, 0
    for place in range(0, counts[_LATER], max(counts[_LATER] // _SHARE, 1)):
        horizon = min(horizon, later[place].due)
    for place in range(counts[_LATER]):
        event = _read(later, place)
        if event[0] <= horizon:
            _rise(queue.heap, place - kept, event)
        else:
            _write(later, kept, event)
            kept += 1
    counts[_HEAP], counts[_LATER] = counts[_LATER] - kept, kept
    queue.horizon[0] = horizon


def _store_push(queue: Queue, event: Event) -> None:
    due, u, v, weight = event
    if due <= queue.horizon[0]:
        _rise(queue.heap, queue.counts[_HEAP], (due, u << 32 | v, weight))
        queue.counts[_HEAP] += 1
    else:
        _write(queue.later, queue.counts[_LATER], (due, u << 32 | v, weight))
        queue.counts[_LATER] += 1


def _store_pop(queue: Queue) -> Event:
    if not queue.counts[_HEAP]:
        _refill(queue)
    queue.counts[_HEAP] -= 1
    heap, length, place = queue.heap, queue.counts[_HEAP], 0
    due, ends, weight = _read(heap, 0)
    while 2 * place + 1 < length:
        child = 2 * place + 1
        child += _precedes(_read(heap, child + 1), _read(heap, child))
        _write(heap, place, _read(heap, child))
        place = child
    if place < length:
        _rise(heap, place, _read(heap, length))
    return due, ends >> 32, ends & 0xFFFFFFFF, weight


def _store_chain(queue: Queue, u: int, v: int, weight: float, rest: Chain) -> Chain:
    place = queue.counts[_FREE]
    if place:
        queue.counts[_FREE] = queue.cells[place].rest
    else:
        place = queue.counts[_CELLS]
        queue.counts[_CELLS] += 1
    cell = queue.cells[place]
    cell.u, cell.v, cell.weight, cell.rest = u, v, weight, rest
    return place


def _store_unchain(queue: Queue, edges: Chain) -> tuple[Any, Any, float, Chain]:
    cell = queue.cells[edges]
    rest, cell.rest = cell.rest, queue.counts[_FREE]
    queue.counts[_FREE] = edges
    return np.int64(cell.u), np.int64(cell.v), cell.weight, rest


def _store_discard(queue: Queue, edges: Chain) -> None:
    while edges:
        edges = unchain(queue, edges)[3]


def _store_has_room(queue: Queue, margin: int) -> bool:
    # Events move freely between the arrays, so each must hold them all.
    return queue.counts[_HEAP] + queue.counts[_LATER] + queue.counts[
        _CELLS
    ] + margin <= len(queue.heap)


class _Alias(partial[Any]):
    """A function under a new identity: Numba has its own meaning for those of heapq."""

    def __get__(self, instance: Any, owner: Any = None) -> "_Alias":
        # Numba keeps it as a class attribute, which newer Pythons would bind.
        return self


push = compiled_as(_store_push)(_Alias(heappush))
pop = compiled_as(_store_pop)(_Alias(heappop))


@compiled_as(_store_chain)
def chain(queue: Queue, u: int, v: int, weight: float, rest: Chain) -> Chain:
    """Return the chain with one more edge."""
    return u, v, weight, rest


@compiled_as(_store_unchain)
def unchain(queue: Queue, edges: Chain) -> tuple[int, int, float, Chain]:
    """Take an edge off a chain, and return it with the rest."""
    return edges


@compiled_as(_store_discard)
def discard(queue: Queue, edges: Chain) -> None:
    """Give up a chain. The interpreter frees it unasked."""


@compiled_as(_store_has_room)
def has_room(queue: Queue, margin: int) -> bool:
    """Tell whether `margin` more events fit."""
    return True
