"""Blossoms inside blossoms: making one from a cycle, and taking it apart again."""

from mtdesign.matching.blossom.state import MADE, NONE, UNUSED, WORK, Column, State
from mtdesign.matching.compiled import kernel


@kernel
def enclose(s: State, head: int, time: float) -> None:
    """Make a blossom of the cycle of outer siblings that starts at `head`."""
    s.tally[UNUSED] -= 1
    blossom = s.unused[s.tally[UNUSED]]
    largest, size, child = head, 0, head
    while True:
        size += s.size[child]
        if s.size[child] > s.size[largest]:
            largest = child
        if child >= s.n:
            s.dual[child] += s.offset[s.name[child]] + time
        if s.sibling[child] == head:
            break
        s.following[s.last[child]] = s.first[s.sibling[child]]
        child = s.sibling[child]
    s.first[blossom], s.last[blossom] = s.first[head], s.last[child]
    name, child = s.name[largest], s.sibling[largest]
    while child != largest:
        s.label[s.name[child]] = 0
        _regroup(s, child, name, s.offset[s.name[child]] - s.offset[name])
        child = s.sibling[child]
    s.top[name], s.name[blossom], s.size[blossom] = blossom, name, size
    s.mate_in[blossom], s.mate_out[blossom] = s.mate_in[head], s.mate_out[head]
    s.child[blossom], s.serial[blossom] = head, s.tally[MADE]
    s.dual[blossom] = -s.offset[name] - time


@kernel
def dissolve(s: State, blossom: int, base: int) -> int:
    """Free an unlabelled blossom's children, matching all but the one with `base`.

    Returns that child.
    """
    old, child = s.name[blossom], s.child[blossom]
    while True:
        name = s.name[child]
        s.top[name] = child
        if name != old:
            s.offset[name] = s.offset[old]
            _regroup(s, child, name, 0.0)
        if child >= s.n:
            s.dual[child] -= s.offset[name]
        child = s.sibling[child]
        if child == s.child[blossom]:
            break
    head = s.top[s.group[base]]
    s.mate_in[head], s.mate_out[head] = s.mate_in[blossom], s.mate_out[blossom]
    child = s.sibling[head]
    while child != head:
        other = s.sibling[child]
        s.mate_in[child] = s.mate_out[other] = s.link_in[child]
        s.mate_out[child] = s.mate_in[other] = s.link_out[child]
        child = s.sibling[other]
    s.serial[blossom] = NONE
    s.unused[s.tally[UNUSED]] = blossom
    s.tally[UNUSED] += 1
    return head


@kernel
def _regroup(s: State, blossom: int, name: int, shift: float) -> None:
    own, group, following = s.own, s.group, s.following
    vertex, size = s.first[blossom], s.size[blossom]
    for _ in range(size):
        own[vertex] += shift
        group[vertex] = name
        vertex = following[vertex]
    if size > 1:
        s.tally[WORK] += size


@kernel
def dissolve_all(s: State) -> None:
    """Settle the matching inside every blossom, so each vertex holds its partner."""
    for vertex in range(s.n):
        while s.top[s.group[vertex]] != vertex:
            blossom = s.top[s.group[vertex]]
            base = vertex if s.mate_in[blossom] == NONE else s.mate_in[blossom]
            dissolve(s, blossom, base)


@kernel
def lay_out(
    s: State, order: Column, shared: Column, stack: Column, sums: Column
) -> float:
    """List the vertices so that each blossom's form one run, filling from the end.

    `shared` gets the sum of the duals of the blossoms that each vertex shares with the
    one before it. Returns the blossoms' part of the dual objective. `stack` and `sums`
    are working space, with a place for every blossom.
    """
    place, objective = s.n, 0.0
    for vertex in range(s.n):
        s.mark[s.top[s.group[vertex]]] = 0
    for vertex in range(s.n):
        root = s.top[s.group[vertex]]
        if not s.mark[root]:
            s.mark[root] = NONE
            place -= s.size[root]
            objective -= _lay_out_one(s, root, place, order, shared, stack, sums)
    return objective


@kernel
def _lay_out_one(
    s: State,
    root: int,
    place: int,
    order: Column,
    shared: Column,
    stack: Column,
    sums: Column,
) -> float:
    # sums[b] is the total dual of the blossoms around b.
    stack[0], sums[root], height, total, is_first = root, 0.0, 1, 0.0, True
    while height:
        height -= 1
        blossom = stack[height]
        shared[place] = sums[blossom]
        while blossom >= s.n:
            dual = s.dual[blossom] + (s.offset[s.name[root]] if is_first else 0.0)
            dual, is_first = max(dual, 0.0), False
            total += dual * (s.size[blossom] - 1)
            inside, blossom = sums[blossom] + dual, s.child[blossom]
            sums[blossom], child = inside, s.sibling[blossom]
            while child != blossom:
                stack[height], sums[child] = child, inside
                height, child = height + 1, s.sibling[child]
        order[place] = blossom
        place += 1
    return total
