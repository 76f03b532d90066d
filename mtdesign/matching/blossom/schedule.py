"""Labels in the trees, and the events that a change of label calls for.

Every edge with an outer end is in the heap, no later than the time at which it becomes
tight, or waits on its inner end.
"""

from math import inf

from mtdesign.matching.blossom.queues import Queue, chain, push, unchain
from mtdesign.matching.blossom.state import INNER, OUTER, WORK, State
from mtdesign.matching.compiled import kernel


@kernel
def join(s: State, blossom: int, label: int, time: float, tree: int) -> None:
    """Add an unlabelled blossom to a tree."""
    name = s.name[blossom]
    s.offset[name] -= label * time
    s.label[name], s.tree[name] = label, tree
    after = s.ring_next[tree]
    s.ring_next[name], s.ring_previous[name] = after, tree
    s.ring_next[tree] = s.ring_previous[after] = name


@kernel
def join_as_inner(
    s: State, queue: Queue, blossom: int, entry: tuple[int, int], time: float, tree: int
) -> None:
    join(s, blossom, INNER, time, tree)
    s.entry_in[blossom], s.entry_out[blossom] = entry
    if blossom >= s.n:
        push(queue, (expiry(s, blossom), -1, s.serial[blossom], float(blossom)))


@kernel
def leave(s: State, name: int, time: float) -> None:
    """Take one inner group out of its tree."""
    s.offset[name] -= time
    s.label[name] = 0
    before, after = s.ring_previous[name], s.ring_next[name]
    s.ring_next[before], s.ring_previous[after] = after, before


@kernel
def expiry(s: State, blossom: int) -> float:
    """Return the time at which a blossom's dual reaches zero, if it is inner."""
    name = s.name[blossom]
    if s.top[s.group[name]] != blossom or s.label[name] != INNER:
        return inf
    return s.dual[blossom] + s.offset[name]


@kernel
def scan(s: State, queue: Queue, blossom: int) -> None:
    """Schedule the edges of a blossom that has just become outer."""
    group, label, own, offset = s.group, s.label, s.own, s.offset
    target, weights, waiting = s.target, s.weight, s.waiting
    u, size = s.first[blossom], s.size[blossom]
    near = group[u]
    offset_u, work = offset[near], size if size > 1 else 0
    for _ in range(size):
        own_u, start, stop = own[u], s.bounds[u], s.bounds[u + 1]
        work += stop - start
        if s.penalty < inf:
            push(queue, (s.penalty - own_u - offset_u, u, u, s.penalty))
        for edge in range(start, stop):
            v = target[edge]
            far = group[v]
            if far == near:
                continue
            kind, weight = label[far], weights[edge]
            if kind == INNER:
                waiting[far] = chain(queue, u, v, weight, waiting[far])
            else:
                slack = weight - own_u - offset_u - own[v] - offset[far]
                push(queue, (slack / 2 if kind else slack, u, v, weight))
        u = s.following[u]
    s.tally[WORK] += work


@kernel
def release(s: State, queue: Queue, name: int) -> None:
    """Schedule the edges that waited on a group which was inner until now."""
    group, label, own, offset, waiting = s.group, s.label, s.own, s.offset, s.waiting
    edges, waiting[name], work = waiting[name], 0, 0
    while edges:
        u, v, weight, edges = unchain(queue, edges)
        near, far, work = group[u], group[v], work + 1
        if label[near] != OUTER:
            continue
        if label[far] == INNER:
            waiting[far] = chain(queue, u, v, weight, waiting[far])
        elif not label[far]:
            due = weight - own[u] - offset[near] - own[v] - offset[far]
            push(queue, (due, u, v, weight))
    s.tally[WORK] += work
