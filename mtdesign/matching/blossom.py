"""Edmonds' (1965) blossom algorithm for minimum-weight perfect matching.

Libraries that solve this problem return the matching alone. Here the dual solution is
kept and can be repaired after edges are added, so a sparse graph's optimum can be
proved, or extended, to the complete graph (Cook and Rohe 1999).

An alternating tree grows from every free vertex at once, driven by a heap of the times
at which edges become tight. A vertex's potential, its own dual plus its blossoms', is

    own[v] + offset[g] + label[g] * time,    g = group[v].

A group is an outermost blossom, named by one of its vertices. It takes its name from
its largest child, so shrinking and expanding touch only the smaller children. Only
outermost blossoms hold a matched edge; the matching inside one is settled when it is
dissolved.
"""

from collections.abc import Callable, Iterable
from heapq import heappop, heappush
from math import inf
from typing import TypeAlias

# (vertex inside a blossom, vertex outside it)
Link: TypeAlias = tuple[int, int]
# (time, outer vertex, other vertex, weight); a vertex of -1 marks a blossom's expiry
Event: TypeAlias = tuple[float, int, int, float]

OUTER, INNER = 1, -1


class BlossomSolver:
    """Solves on a graph that has a perfect matching, from feasible potentials."""

    def __init__(
        self, edges: list[list[tuple[int, float]]], potentials: list[float]
    ) -> None:
        n = self.n_vertices = len(edges)
        self.edges = edges
        self.work = 0
        # By vertex, or by the group that it names.
        self.own = potentials
        self.group = list(range(n))
        self.top = list(range(n))
        self.offset = [0.0] * n
        self.label = [0] * n
        # By blossom; the first n are the vertices.
        self.mate: list[Link | None] = [None] * n
        self.name = list(range(n))
        self.size = [1] * n
        self.children: dict[int, list[int]] = {}
        self.links: dict[int, list[Link]] = {}
        # A nested blossom's dual. An outermost one's is this plus its offset.
        self.dual: dict[int, float] = {}
        # The trees being grown, each known by the group at its root.
        self._tree = [0] * n
        self._members: dict[int, list[int]] = {}
        self._entry: dict[int, Link] = {}
        # Every edge with an outer end is in the heap, or waits on its inner end.
        self._heap: list[Event] = []
        self._waiting: list[list[Event]] = [[] for _ in range(n)]
        self._match_greedily()

    def solve(self, max_work: float = inf, advance: Callable[[], object] = int) -> bool:
        """Complete the matching, unless that takes over `max_work` steps in all."""
        group, label, own, offset = self.group, self.label, self.own, self.offset
        heap = self._heap = []
        time = 0.0
        self._members = {g: [] for g in group if self.mate[self.top[g]] is None}
        for root in self._members:
            self._set_label(self.top[root], OUTER, time, root)
        self._scan([v for v in range(self.n_vertices) if label[group[v]]])
        while self._members:
            event = heappop(heap)
            due, u, v, weight = event
            if u < 0:
                if self._expiry(v) == due:
                    time = max(time, due)
                    self._expand(v, time)
                continue
            near, far = group[u], group[v]
            if near == far:
                continue
            if label[near] != OUTER:
                if label[far] != OUTER:
                    continue
                u, v, near, far = v, u, far, near
            if label[far] == INNER:
                self._waiting[far].append((due, u, v, weight))
                continue
            actual = (weight - own[u] - offset[near] - own[v] - offset[far]) / (
                1 + label[far]
            )
            if actual > due:
                heappush(heap, (actual, u, v, weight))
                continue
            if self.work > max_work:
                return False
            time = max(time, actual)
            if not label[far]:
                self._grow(u, v, time)
            elif self._tree[near] == self._tree[far]:
                self._shrink(u, v, time)
            else:
                self._augment(u, v, time)
                advance()
        return True

    def add_edges(self, new: Iterable[tuple[int, int, float]]) -> None:
        """Add edges, and undo as much of the solution as they make infeasible."""
        for u, v, weight in new:
            self.edges[u].append((v, weight))
            self.edges[v].append((u, weight))
            if self._potential(u) + self._potential(v) <= weight:
                continue
            if self.size[self.top[self.group[u]]] > self.size[self.top[self.group[v]]]:
                u, v = v, u
            while (blossom := self.top[self.group[u]]) != u:
                self._unmatch(blossom)
                self.offset[self.name[blossom]] = -self.dual[blossom]
                self._dissolve(blossom, u)
            excess = self._potential(u) + self._potential(v) - weight
            if excess > 0:
                self._unmatch(u)
                self.own[u] -= excess

    def duals(self) -> tuple[list[int], list[float], list[float], float]:
        """Return the dual solution, with each blossom's vertices in one run.

        The lists are the vertices, their potentials, and the sum of the duals of the
        blossoms that each shares with the vertex before it. Last is the objective.
        """
        order, shared, objective = [], [], 0.0
        stack = [(b, 0.0, 0.0) for b in {self.top[g]: None for g in self.group}]
        while stack:
            blossom, above, with_previous = stack.pop()
            if blossom < self.n_vertices:
                order.append(blossom)
                shared.append(with_previous)
                continue
            dual = self.dual[blossom]
            if self.top[self.group[self.name[blossom]]] == blossom:
                dual += self.offset[self.name[blossom]]
            dual = max(dual, 0.0)
            objective -= dual * (self.size[blossom] - 1)
            first, *rest = self.children[blossom]
            stack += [(child, above + dual, above + dual) for child in rest]
            stack.append((first, above + dual, with_previous))
        potentials = [self._potential(vertex) for vertex in order]
        return order, potentials, shared, objective + sum(potentials)

    def finish(self) -> list[int]:
        """Dissolve all blossoms, and return each vertex's partner."""
        for vertex in range(self.n_vertices):
            while (blossom := self.top[self.group[vertex]]) != vertex:
                self._dissolve(blossom, self._matched(blossom)[0])
        return [self._matched(vertex)[1] for vertex in range(self.n_vertices)]

    def _potential(self, vertex: int) -> float:
        return self.own[vertex] + self.offset[self.group[vertex]]

    def _matched(self, blossom: int) -> Link:
        link = self.mate[blossom]
        assert link is not None
        return link

    def _unmatch(self, blossom: int) -> None:
        if (link := self.mate[blossom]) is not None:
            self.mate[blossom] = self.mate[self.top[self.group[link[1]]]] = None

    def _vertices(self, blossom: int) -> list[int]:
        if blossom < self.n_vertices:
            return [blossom]
        found: list[int] = []
        stack = [blossom]
        while stack:
            for child in self.children[stack.pop()]:
                (found if child < self.n_vertices else stack).append(child)
        self.work += len(found)
        return found

    def _match_greedily(self) -> None:
        """Raise each free vertex's potential until an edge is tight, and take it."""
        own, mate = self.own, self.mate
        for u, edges in enumerate(self.edges):
            if mate[u] is None:
                own[u], _, v = min(
                    (w - own[v], mate[v] is not None, v) for v, w in edges
                )
                if mate[v] is None:
                    mate[u], mate[v] = (u, v), (v, u)

    def _set_label(self, blossom: int, label: int, time: float, tree: int) -> None:
        name = self.name[blossom]
        self.offset[name] += (self.label[name] - label) * time
        self.label[name] = label
        self._tree[name] = tree
        self._members[tree].append(name)

    def _expiry(self, blossom: int) -> float | None:
        """Return the time at which an inner blossom's dual reaches zero."""
        name = self.name[blossom]
        if self.top[self.group[name]] != blossom or self.label[name] != INNER:
            return None
        return self.dual[blossom] + self.offset[name]

    def _make_inner(self, blossom: int, entry: Link, time: float, tree: int) -> None:
        self._set_label(blossom, INNER, time, tree)
        self._entry[blossom] = entry
        if blossom >= self.n_vertices and (expiry := self._expiry(blossom)) is not None:
            heappush(self._heap, (expiry, -1, blossom, 0.0))

    def _grow(self, u: int, v: int, time: float) -> None:
        tree, blossom = self._tree[self.group[u]], self.top[self.group[v]]
        self._make_inner(blossom, (v, u), time, tree)
        partner = self.top[self.group[self._matched(blossom)[1]]]
        self._set_label(partner, OUTER, time, tree)
        self._scan(self._vertices(partner))

    def _scan(self, vertices: list[int]) -> None:
        """Schedule the edges of vertices that have just become outer."""
        group, label, own, offset = self.group, self.label, self.own, self.offset
        heap, waiting = self._heap, self._waiting
        for u in vertices:
            near = group[u]
            own_u, offset_u = own[u], offset[near]
            self.work += len(self.edges[u])
            for v, weight in self.edges[u]:
                far = group[v]
                if far == near:
                    continue
                kind = label[far]
                if kind == INNER:
                    waiting[far].append((0.0, u, v, weight))
                else:
                    due = (weight - own_u - offset_u - own[v] - offset[far]) / (
                        1 + kind
                    )
                    heappush(heap, (due, u, v, weight))

    def _release(self, name: int) -> None:
        """Schedule the edges that waited on a group which was inner until now."""
        group, label, own, offset = self.group, self.label, self.own, self.offset
        events, self._waiting[name] = self._waiting[name], []
        self.work += len(events)
        for event in events:
            _, u, v, weight = event
            near, far = group[u], group[v]
            if label[near] != OUTER:
                continue
            if label[far] == INNER:
                self._waiting[far].append(event)
            elif not label[far]:
                due = weight - own[u] - offset[near] - own[v] - offset[far]
                heappush(self._heap, (due, u, v, weight))

    def _step_up(self, blossom: int) -> tuple[int, Link] | None:
        """Return the blossom's parent in the tree and the edge to it."""
        is_inner = self.label[self.name[blossom]] == INNER
        link = self._entry[blossom] if is_inner else self.mate[blossom]
        return None if link is None else (self.top[self.group[link[1]]], link)

    def _cycle(self, u: int, v: int) -> tuple[list[int], list[Link]]:
        """Return the odd cycle that the edge closes, from the common ancestor round."""
        paths = [self.top[self.group[u]]], [self.top[self.group[v]]]
        steps: tuple[list[Link], list[Link]] = [], []
        seen = {paths[0][0]: 0}, {paths[1][0]: 0}
        side = 0
        while paths[side][-1] not in seen[1 - side]:
            side = 1 - side
            if (step := self._step_up(paths[side][-1])) is not None:
                seen[side][step[0]] = len(paths[side])
                paths[side].append(step[0])
                steps[side].append(step[1])
        left, right = (places[paths[side][-1]] for places in seen)
        down = [(b, a) for a, b in reversed(steps[0][:left])]
        return paths[0][left::-1] + paths[1][:right], [*down, (u, v), *steps[1][:right]]

    def _shrink(self, u: int, v: int, time: float) -> None:
        children, links = self._cycle(u, v)
        fresh: list[int] = []
        for child in children:
            if self.label[self.name[child]] == INNER:
                self._waiting[self.name[child]] = []
                self._set_label(child, OUTER, time, self._tree[self.name[child]])
                fresh += self._vertices(child)
            if child >= self.n_vertices:
                self.dual[child] += self.offset[self.name[child]] + time
        name = self.name[max(children, key=self.size.__getitem__)]
        for child in children:
            if (old := self.name[child]) != name:
                shift = self.offset[old] - self.offset[name]
                self.label[old] = 0
                for vertex in self._vertices(child):
                    self.own[vertex] += shift
                    self.group[vertex] = name
        blossom = self.top[name] = len(self.mate)
        self.mate.append(self.mate[children[0]])
        self.name.append(name)
        self.size.append(sum(self.size[child] for child in children))
        self.children[blossom], self.links[blossom] = children, links
        self.dual[blossom] = -self.offset[name] - time
        self._scan(fresh)

    def _dissolve(self, blossom: int, base: int) -> tuple[list[int], list[Link]]:
        """Free an unlabelled blossom's children, matching all but the one with `base`.

        Returns the cycle, starting from that child.
        """
        children, links = self.children.pop(blossom), self.links.pop(blossom)
        del self.dual[blossom]
        old = self.name[blossom]
        for child in children:
            name = self.name[child]
            self.top[name] = child
            if name != old:
                self.offset[name] = self.offset[old]
                for vertex in self._vertices(child):
                    self.group[vertex] = name
            if child >= self.n_vertices:
                self.dual[child] -= self.offset[name]
        start = children.index(self.top[self.group[base]])
        children, links = (
            children[start:] + children[:start],
            links[start:] + links[:start],
        )
        self.mate[children[0]] = self.mate[blossom]
        for place in range(1, len(children), 2):
            a, b = links[place]
            self.mate[children[place]], self.mate[children[place + 1]] = (a, b), (b, a)
        return children, links

    def _expand(self, blossom: int, time: float) -> None:
        """Replace an inner blossom whose dual is zero by the even path through it."""
        entry, tree = self._entry[blossom], self._tree[self.name[blossom]]
        self._set_label(blossom, 0, time, tree)
        children, links = self._dissolve(blossom, self._matched(blossom)[0])
        start = children.index(self.top[self.group[entry[0]]])
        if start % 2:
            path = children[start:] + children[:1]
            entries = [entry, *((b, a) for a, b in links[start:])]
        else:
            path = children[start::-1]
            entries = [entry, *links[:start][::-1]]
        for child, link in zip(path[::2], entries[::2], strict=True):
            self._make_inner(child, link, time, tree)
        for child in path[1::2]:
            self._set_label(child, OUTER, time, tree)
        self._scan([vertex for child in path[1::2] for vertex in self._vertices(child)])
        self._release(self.name[blossom])

    def _augment(self, u: int, v: int, time: float) -> None:
        """Match along the path between two roots, and take their trees apart."""
        trees = self._tree[self.group[u]], self._tree[self.group[v]]
        for inside, outside in ((u, v), (v, u)):
            while True:
                outer = self.top[self.group[inside]]
                previous, self.mate[outer] = self.mate[outer], (inside, outside)
                if previous is None:
                    break
                inner = self.top[self.group[previous[1]]]
                outside, inside = self.mate[inner] = self._entry[inner]
        were_inner = []
        for tree in trees:
            for name in self._members.pop(tree):
                if self.label[name] and self._tree[name] == tree:
                    if self.label[name] == INNER:
                        were_inner.append(name)
                    self.offset[name] += self.label[name] * time
                    self.label[name] = 0
        for name in were_inner:
            self._release(name)
