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

_EVENT = np.dtype([("due", "f8"), ("u", "i4"), ("v", "i4"), ("weight", "f8")])
_CELL = np.dtype([("rest", "i8"), ("u", "i4"), ("v", "i4"), ("weight", "f8")])
# Places in `Store.counts`: the heap's length, the cells ever used, the first free one.
_LENGTH, _CELLS, _FREE = range(3)
# A wide heap is shallow, which saves trips to memory.
_WIDTH = 4


class Store(NamedTuple):
    """The arrays behind the heap and the chains."""

    heap: Any
    cells: Any
    counts: Any


def roomy_store(margin: int, store: Store | None = None) -> Store:
    """Return a store, with the contents of `store`, that `has_room` for `margin`."""
    if store is None:
        store = Store(np.empty(0, _EVENT), np.empty(1, _CELL), np.array([0, 1, 0]))
    if _store_has_room(store, margin):
        return store
    length, n_cells, _ = store.counts
    # Memory is only taken up once it is written to, so the margin costs nothing.
    capacity = 2 * (length + n_cells) + 3 * margin // 2
    heap, cells = np.empty(capacity, _EVENT), np.empty(capacity, _CELL)
    heap[:length], cells[:n_cells] = store.heap[:length], store.cells[:n_cells]
    return Store(heap, cells, store.counts)


@kernel
def _read(heap: Any, place: int) -> Event:
    row = heap[place]
    return row.due, np.int64(row.u), np.int64(row.v), row.weight  # type: ignore[return-value]


@kernel
def _write(heap: Any, place: int, event: Event) -> None:
    row = heap[place]
    row.due, row.u, row.v, row.weight = event


def _store_push(queue: Queue, event: Event) -> None:
    heap, place = queue.heap, queue.counts[_LENGTH]
    queue.counts[_LENGTH] += 1
    while place:
        parent = (place - 1) // _WIDTH
        above = _read(heap, parent)
        if not event < above:
            break
        _write(heap, place, above)
        place = parent
    _write(heap, place, event)


def _store_pop(queue: Queue) -> Event:
    queue.counts[_LENGTH] -= 1
    heap, length, place = queue.heap, queue.counts[_LENGTH], 0
    earliest, last = _read(heap, 0), _read(heap, length)
    while place * _WIDTH + 1 < length:
        child = place * _WIDTH + 1
        below = _read(heap, child)
        for other in range(child + 1, min(child + _WIDTH, length)):
            if _read(heap, other) < below:
                child, below = other, _read(heap, other)
        if not below < last:
            break
        _write(heap, place, below)
        place = child
    _write(heap, place, last)
    return earliest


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


def _store_has_room(queue: Queue, margin: int) -> bool:
    # Events move freely between the heap and the chains, so each must hold them all.
    return queue.counts[_LENGTH] + queue.counts[_CELLS] + margin <= len(queue.heap)


# Numba has its own meaning for the functions of heapq, so these need new identities.
push = compiled_as(_store_push)(partial(heappush))
pop = compiled_as(_store_pop)(partial(heappop))


@compiled_as(_store_chain)
def chain(queue: Queue, u: int, v: int, weight: float, rest: Chain) -> Chain:
    """Return the chain with one more edge."""
    return u, v, weight, rest


@compiled_as(_store_unchain)
def unchain(queue: Queue, edges: Chain) -> tuple[int, int, float, Chain]:
    """Take an edge off a chain, and return it with the rest."""
    return edges


@compiled_as(_store_has_room)
def has_room(queue: Queue, margin: int) -> bool:
    """Tell whether `margin` more events fit."""
    return True
