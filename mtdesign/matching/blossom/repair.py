"""Changes to a solution while no trees grow: the first matching, and new edges."""

from mtdesign.matching.blossom.nesting import dissolve
from mtdesign.matching.blossom.state import NONE, Column, State
from mtdesign.matching.compiled import kernel


@kernel
def match_greedily(s: State) -> None:
    """Raise each free vertex's potential until an edge is tight, and take it."""
    own, mate_in, target, weight = s.own, s.mate_in, s.target, s.weight
    for u in range(s.n):
        if mate_in[u] != NONE:
            continue
        best = (s.penalty, 1, NONE)
        for edge in range(s.bounds[u], s.bounds[u + 1]):
            v = target[edge]
            room = weight[edge] - own[v]
            if room <= best[0] and (room, int(mate_in[v] != NONE), v) < best:
                best = (room, int(mate_in[v] != NONE), v)
        own[u], is_taken, v = best
        if not is_taken:
            mate_in[u] = s.mate_out[v] = u
            mate_in[v] = s.mate_out[u] = v


@kernel
def admit(s: State, firsts: Column, seconds: Column, weights: Column) -> None:
    """Undo as much of the solution as these edges make infeasible."""
    for edge in range(len(weights)):
        u, v, weight = firsts[edge], seconds[edge], weights[edge]
        if _potential(s, u) + _potential(s, v) <= weight:
            continue
        if s.size[s.top[s.group[u]]] > s.size[s.top[s.group[v]]]:
            u, v = v, u
        while s.top[s.group[u]] != u:
            blossom = s.top[s.group[u]]
            _unmatch(s, blossom)
            s.offset[s.name[blossom]] = -s.dual[blossom]
            dissolve(s, blossom, u)
        excess = _potential(s, u) + _potential(s, v) - weight
        if excess > 0:
            _unmatch(s, u)
            s.own[u] -= excess


@kernel
def _potential(s: State, vertex: int) -> float:
    return s.own[vertex] + s.offset[s.group[vertex]]


@kernel
def _unmatch(s: State, blossom: int) -> None:
    if s.mate_in[blossom] != NONE:
        s.mate_in[s.top[s.group[s.mate_out[blossom]]]] = NONE
        s.mate_in[blossom] = NONE
