"""Everything that the solver knows, as flat sequences of numbers.

A vertex's potential, its own dual plus its blossoms', is

    own[v] + offset[g] + label[g] * time,    g = group[v].

A group is an outermost blossom, named by one of its vertices. It takes its name from
its largest child, so shrinking and expanding touch only the smaller children. Only
outermost blossoms hold a matched edge; the matching inside one is settled when it is
dissolved.

A vertex may stay single at the price `penalty`. It is then matched to itself.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mtdesign._typing import Floats

# A list in the interpreter and an array in compiled code, as each reads fastest.
Column: TypeAlias = Any

OUTER, INNER = 1, -1
NONE = -1
# Places in `State.tally`: steps taken, trees growing, blossoms made, numbers unused.
WORK, TREES, MADE, UNUSED = range(4)


class State(NamedTuple):
    """A graph, a matching, its duals, and the trees that are growing."""

    n: int
    penalty: float
    # The edges of vertex v lie from bounds[v] to bounds[v + 1].
    bounds: Column
    target: Column
    weight: Column
    # By vertex. `following` runs through each blossom's vertices without a break.
    own: Column
    group: Column
    following: Column
    # By group. The groups of a tree, which is known by its root, form a ring.
    top: Column
    offset: Column
    label: Column
    tree: Column
    ring_next: Column
    ring_previous: Column
    waiting: Column
    # By blossom; the first n are the vertices. Each edge has an end in and one out.
    name: Column
    size: Column
    first: Column
    last: Column
    mate_in: Column
    mate_out: Column
    entry_in: Column
    entry_out: Column
    # A blossom's children form a cycle, each with the edge to its sibling.
    child: Column
    sibling: Column
    link_in: Column
    link_out: Column
    # A nested blossom's dual. An outermost one's is this plus its offset.
    dual: Column
    # Numbers are used again, so a blossom also has its place in the order of making.
    serial: Column
    mark: Column
    unused: Column
    tally: Column


def initial_state(potentials: Floats, penalty: float) -> State:
    """Return the state with no edges and nothing matched, as arrays."""
    n = len(potentials)
    n_blossoms = n + n // 2 + 1
    unset = "mate_in mate_out entry_in entry_out child sibling link_in link_out"
    columns: dict[str, Column] = {}
    for names, start in (
        ("bounds", np.zeros(n + 1, dtype=np.int64)),
        ("target", np.zeros(0, dtype=np.int64)),
        ("weight", np.zeros(0)),
        ("own", potentials.astype(float)),
        ("offset", np.zeros(n)),
        ("group top", np.arange(n, dtype=np.int64)),
        ("following label tree ring_next ring_previous", np.zeros(n, dtype=np.int64)),
        ("waiting", np.zeros(n, dtype=np.int64)),
        ("name first last", np.arange(n_blossoms, dtype=np.int64)),
        ("size", np.ones(n_blossoms, dtype=np.int64)),
        (unset, np.full(n_blossoms, NONE, dtype=np.int64)),
        ("dual", np.zeros(n_blossoms)),
        ("serial mark", np.zeros(n_blossoms, dtype=np.int64)),
        ("unused", np.arange(n, n_blossoms, dtype=np.int64)),
        ("tally", np.array([0, 0, 0, n_blossoms - n], dtype=np.int64)),
    ):
        columns |= {name: start.copy() for name in names.split()}
    return State(n, float(penalty), **columns)


def converted(state: State, to_lists: bool) -> State:
    """Return the state with every column as a list, or every one as an array."""
    n, penalty, *columns = state
    convert: Any = _as_list if to_lists else np.asarray
    return State(n, penalty, *map(convert, columns))


def _as_list(column: Column) -> Column:
    return column if isinstance(column, list) else column.tolist()
