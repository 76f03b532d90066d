"""Alternating trees grow from every free vertex at once, until all are matched.

A heap gives the times at which edges become tight and inner blossoms run out of dual.
"""

from mtdesign.matching.blossom.nesting import dissolve, enclose
from mtdesign.matching.blossom.queues import Queue, chain, discard, has_room, pop, push
from mtdesign.matching.blossom.schedule import (
    expiry,
    join,
    join_as_inner,
    leave,
    release,
    scan,
)
from mtdesign.matching.blossom.state import (
    INNER,
    MADE,
    NONE,
    OUTER,
    TREES,
    WORK,
    State,
)
from mtdesign.matching.compiled import kernel


@kernel
def margin(s: State) -> int:
    """Return the most events that can arise between two chances to pause."""
    return 2 * (len(s.target) + 2 * s.n)


@kernel
def plant(s: State, queue: Queue) -> None:
    """Start a tree at each free blossom, at time zero."""
    for name in range(s.n):
        if s.group[name] == name and s.mate_in[s.top[name]] == NONE:
            s.ring_next[name] = name
            join(s, s.top[name], OUTER, 0.0, name)
            s.tally[TREES] += 1
    work = s.tally[WORK]
    for name in range(s.n):
        if s.label[name]:
            scan(s, queue, s.top[name])
    # Here the edges alone count as work.
    for vertex in range(s.n):
        if s.label[s.group[vertex]]:
            work += s.bounds[vertex + 1] - s.bounds[vertex]
    s.tally[WORK] = work


@kernel
def grow(s: State, queue: Queue, time: float, max_work: int) -> float:
    """Go on until no tree is left, or work or room runs out. Return the time."""
    group, label, own, offset, tally = s.group, s.label, s.own, s.offset, s.tally
    needed = margin(s)
    while tally[TREES]:
        due, u, v, weight = pop(queue)
        if u < 0:
            if s.serial[int(weight)] == v and expiry(s, int(weight)) == due:
                time = max(time, due)
                _expand(s, queue, int(weight), time)
            continue
        near, far = group[u], group[v]
        if label[near] != OUTER:
            if label[far] != OUTER:
                continue
            u, v, near, far = v, u, far, near
        if near == far:
            if u != v:
                continue
            actual = weight - own[u] - offset[near]
        elif label[far] == INNER:
            s.waiting[far] = chain(queue, u, v, weight, s.waiting[far])
            continue
        else:
            slack = weight - own[u] - offset[near] - own[v] - offset[far]
            actual = slack / 2 if label[far] else slack
        if actual > due:
            push(queue, (actual, u, v, weight))
        elif tally[WORK] > max_work or not has_room(queue, needed):
            push(queue, (due, u, v, weight))
            break
        else:
            time = max(time, actual)
            _take(s, queue, u, v, time)
    return time


@kernel
def _take(s: State, queue: Queue, u: int, v: int, time: float) -> None:
    """Use the tight edge from the outer vertex u."""
    far = s.group[v]
    tree, blossom = s.tree[s.group[u]], s.top[far]
    if not s.label[far] and s.mate_in[blossom] != s.mate_out[blossom]:
        join_as_inner(s, queue, blossom, (v, u), time, tree)
        partner = s.top[s.group[s.mate_out[blossom]]]
        join(s, partner, OUTER, time, tree)
        scan(s, queue, partner)
    elif u == v or not s.label[far]:
        # The path ends at a vertex that is, or becomes, single.
        _flip(s, u, v)
        if u != v:
            s.mate_in[blossom], s.mate_out[blossom] = v, u
        _fell(s, tree, time)
        _release_tree(s, queue, tree)
    elif s.tree[far] == tree:
        _shrink(s, queue, u, v, time)
    else:
        other = s.tree[far]
        _flip(s, u, v)
        _flip(s, v, u)
        _fell(s, tree, time)
        _fell(s, other, time)
        _release_tree(s, queue, tree)
        _release_tree(s, queue, other)


@kernel
def _flip(s: State, inside: int, outside: int) -> None:
    """Match this edge, and alternate the matching from it up to the root."""
    while True:
        outer = s.top[s.group[inside]]
        is_root, above = s.mate_in[outer] == NONE, s.mate_out[outer]
        s.mate_in[outer], s.mate_out[outer] = inside, outside
        if is_root:
            return
        inner = s.top[s.group[above]]
        outside, inside = s.entry_in[inner], s.entry_out[inner]
        s.mate_in[inner], s.mate_out[inner] = outside, inside


@kernel
def _fell(s: State, tree: int, time: float) -> None:
    """Take a tree's labels off, which fixes its potentials."""
    offset, label, ring_next, name = s.offset, s.label, s.ring_next, tree
    while True:
        offset[name] += label[name] * time
        label[name] = 0
        name = ring_next[name]
        if name == tree:
            break
    s.tally[TREES] -= 1


@kernel
def _release_tree(s: State, queue: Queue, tree: int) -> None:
    waiting, ring_next, name = s.waiting, s.ring_next, tree
    while True:
        if waiting[name]:
            release(s, queue, name)
        name = ring_next[name]
        if name == tree:
            break


@kernel
def _step_up(s: State, blossom: int) -> tuple[int, int, int]:
    """Return the blossom's parent in the tree, or NONE, and the edge to it."""
    if s.label[s.name[blossom]] == INNER:
        inside, outside = s.entry_in[blossom], s.entry_out[blossom]
    else:
        inside, outside = s.mate_in[blossom], s.mate_out[blossom]
    return NONE if inside == NONE else s.top[s.group[outside]], inside, outside


@kernel
def _close_cycle(s: State, u: int, v: int) -> int:
    """Link the odd cycle that the edge closes as siblings. Return their ancestor."""
    left, right = s.top[s.group[u]], s.top[s.group[v]]
    # Two walks climb in turn, until one meets the other's mark.
    head, other = left, right
    while head == NONE or s.mark[head] != s.tally[MADE]:
        if head != NONE:
            s.mark[head] = s.tally[MADE]
            head = _step_up(s, head)[0]
        head, other = other, head
    s.sibling[left], s.link_in[left], s.link_out[left] = right, u, v
    while left != head:
        parent, s.link_out[parent], s.link_in[parent] = _step_up(s, left)
        s.sibling[parent], left = left, parent
    while right != head:
        s.sibling[right], s.link_in[right], s.link_out[right] = _step_up(s, right)
        right = s.sibling[right]
    return head


@kernel
def _shrink(s: State, queue: Queue, u: int, v: int, time: float) -> None:
    """Replace the cycle that the edge closes by an outer blossom."""
    s.tally[MADE] += 1
    head = _close_cycle(s, u, v)
    child = s.sibling[head]
    while child != head:
        name = s.name[child]
        s.mark[child] = s.label[name]
        if s.label[name] == INNER:
            discard(queue, s.waiting[name])
            s.waiting[name] = 0
            s.offset[name] -= 2 * time
            s.label[name] = OUTER
        child = s.sibling[child]
    enclose(s, head, time)
    child = s.sibling[head]
    while child != head:
        if s.mark[child] == INNER:
            scan(s, queue, child)
        s.mark[child] = 0
        child = s.sibling[child]


@kernel
def _expand(s: State, queue: Queue, blossom: int, time: float) -> None:
    """Replace an inner blossom whose dual is zero by the even path through it."""
    name, entry = s.name[blossom], (s.entry_in[blossom], s.entry_out[blossom])
    tree = s.tree[name]
    leave(s, name, time)
    base = dissolve(s, blossom, s.mate_in[blossom])
    entered, child, is_odd = s.top[s.group[entry[0]]], base, False
    while child != entered:
        child, is_odd = s.sibling[child], not is_odd
    join_as_inner(s, queue, entered, entry, time, tree)
    # Siblings link one way only, so the path is walked from either of its ends.
    start, stop = (entered, base) if is_odd else (base, entered)
    child = start
    while child != stop:
        outer = s.sibling[child]
        join(s, outer, OUTER, time, tree)
        if is_odd:
            inner, edge = s.sibling[outer], (s.link_out[outer], s.link_in[outer])
        else:
            inner, edge = child, (s.link_in[child], s.link_out[child])
        join_as_inner(s, queue, inner, edge, time, tree)
        child = s.sibling[outer]
    while start != stop:
        scan(s, queue, s.sibling[start])
        start = s.sibling[s.sibling[start]]
    release(s, queue, name)
