"""Minimax blocks against brute force, with vertices enumerated by Qhull."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import HalfspaceIntersection

import mtdesign as mt
from mtdesign.matching import worst_case
from mtdesign.matching.worst_case import DifferenceBounds, loss_directions


def stratifications(units, largest):
    if not units:
        yield []
    for size in range(1, min(largest, len(units)), 2):
        for others in combinations(units[1:], size):
            rest = [u for u in units[1:] if u not in others]
            yield from (
                [[units[0], *others], *tail] for tail in stratifications(rest, largest)
            )


def worst(vertices, strata):
    return sum(
        (vertices[:, i] - vertices[:, j]) ** 2 / (len(s) - 1)
        for s in strata
        for i, j in combinations(s, 2)
    ).max()


def polytope(rows, limits, inside):
    """Vertices of {h : rows h <= limits, h_0 = 0}."""
    halfspaces = np.column_stack([np.array(rows)[:, 1:], -np.array(limits)])
    found = HalfspaceIntersection(halfspaces, (inside - inside[0])[1:]).intersections
    return np.column_stack([np.zeros(len(found)), found])


def function_class(kind, x, rng):
    n, eye = len(x), np.eye(len(x))
    if kind == "linear":
        corners = np.array(list(product((-1, 2), (0.5, 1))))
        return "a + b", mt.BoundedLinear([-1, 0.5], {"b": 1, "a": 2}), corners @ x.T
    if kind == "vertices":
        values = rng.normal(size=(12, n))
        return "a", mt.Vertices(values), values
    if kind.startswith("monotone"):
        used = x if kind == "monotone" else x[:, :1]
        below = [
            (i, j) for i, j in product(range(n), repeat=2) if (used[i] <= used[j]).all()
        ]
        steps = [
            h for h in product((0, 2), repeat=n) if all(h[i] <= h[j] for i, j in below)
        ]
        return "a + b" if kind == "monotone" else "a", mt.Monotone(2), np.array(steps)
    if kind == "convex":
        t = x[:, 0]
        bends = [
            eye[i]
            - ((t[i + 1] - t[i]) * eye[i - 1] + (t[i] - t[i - 1]) * eye[i + 1])
            / (t[i + 1] - t[i - 1])
            for i in range(1, n - 1)
        ]
        limits = [0] * (n - 2) + [1.5] * (2 * n - 2)
        return (
            "a",
            mt.Convex(1.5),
            polytope([*bends, *eye[1:], *-eye[1:]], limits, t**2 / 100),
        )
    used = x if kind == "lipschitz" else x @ [[1], [-2]]
    ordered = [(i, j) for i, j in product(range(n), repeat=2) if i != j]
    vertices = polytope(
        [eye[i] - eye[j] for i, j in ordered],
        [3 * np.linalg.norm(used[i] - used[j]) for i, j in ordered],
        np.zeros(n),
    )
    return (
        "a + b",
        mt.Lipschitz(3) if kind == "lipschitz" else mt.LipschitzIndex([1, -2], 3),
        vertices,
    )


@pytest.mark.parametrize(
    ("n", "seed"), [(6, 0), (6, 1), pytest.param(8, 2, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(
    "kind",
    ["linear", "vertices", "monotone", "monotone line", "convex", "lipschitz", "index"],
)
def test_brute_force(kind, n, seed, capfd):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 2))
    x = x[x[:, 0].argsort()]
    on, functions, vertices = function_class(kind, x, rng)
    best = {
        k: min(worst(vertices, s) for s in stratifications(list(range(n)), k))
        for k in (2, 4, n)
    }
    for method, largest in (
        ("pairs", 2),
        ("bounded", 4),
        ("bounded", n),
        ("hierarchical", n),
    ):
        found = mt.match_minimax(
            pd.DataFrame(x, columns=["a", "b"]),
            on,
            functions,
            method=method,
            max_size=largest,
        )
        strata = [
            list(rows) for rows in found.labels.groupby(found.labels).groups.values()
        ]
        assert found.worst_case_loss == pytest.approx(worst(vertices, strata), rel=1e-6)
        assert found.lower_bound <= best[largest] * (1 + 1e-6)
        assert found.worst_case_loss <= best[2] * (1 + 1e-6)
        assert found.is_optimal or method == "hierarchical"
        if found.is_optimal:
            assert found.worst_case_loss == pytest.approx(best[largest], rel=1e-6)
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
def test_example_b_5_7():
    square = pd.DataFrame({"a": [0, 1, 0, 1], "b": [0, 0, 1, 1]})
    adversary = DifferenceBounds(
        np.linalg.norm(square.to_numpy()[:, None] - square.to_numpy(), axis=2)
    )
    losses = [
        adversary.worst(loss_directions(list(map(np.array, strata)), 4)).upper_bound
        for strata in stratifications([0, 1, 2, 3], 4)
    ]
    assert losses == pytest.approx([2, 2, 2.3431, 1.5621], abs=5e-5)
    for method, n_blocks in (("pairs", 2), ("bounded", 1), ("hierarchical", 1)):
        assert (
            mt.match_minimax(square, "a + b", mt.Lipschitz(), method=method).n_blocks
            == n_blocks
        )


def model_mm():
    data = pd.DataFrame(
        {"x1": np.arange(24) // 8 > 0, "x2": np.random.default_rng(0).normal(size=24)},
        dtype=float,
    )
    return data, "x1 + x2", mt.BoundedLinear([1, -1], [3, 3])


def test_model_mm_goes_into_randomize():
    data, on, functions = model_mm()
    pairs, bounded, merged = (
        mt.match_minimax(data, on, functions, method=m)
        for m in ("pairs", "bounded", "hierarchical")
    )
    assert pairs.is_optimal and bounded.is_optimal
    assert (
        bounded.worst_case_loss
        <= merged.worst_case_loss * (1 + 1e-6)
        <= pairs.worst_case_loss * (1 + 2e-6)
    )
    corners = [data @ np.array(beta) for beta in product((1, 3), (-1, 3))]
    assert bounded.worst_case_loss == pytest.approx(
        max(mt.blocking_loss(bounded, g) for g in corners)
    )
    frame = mt.randomize(data, [0, 1], blocks=bounded, rng=0).frame
    assert (frame.groupby("block").arm.mean() == 0.5).all()


@pytest.mark.slow
def test_an_unfinished_search_reports_its_gap(monkeypatch):
    monkeypatch.setattr(worst_case, "MAX_ROUNDS", 1)
    values = np.random.default_rng(0).normal(size=(200, 20))
    found = mt.match_minimax({"x": np.arange(20)}, "x", mt.Vertices(values))
    assert not found.is_optimal and found.gap > 0 and "gap" in repr(found)


@pytest.mark.parametrize(
    ("n", "functions", "method", "message"),
    [
        (18, mt.Lipschitz(), "pairs", "at most 16 units"),
        (202, mt.BoundedLinear(), "pairs", "at most 200 units"),
        (40, mt.BoundedLinear(), "bounded", "limit is 30,000"),
        (7, mt.BoundedLinear(), "pairs", "must be even"),
        (8, mt.Convex(), "pairs", "one numeric covariate"),
        (8, mt.BoundedLinear(1, 0), "pairs", "at most its upper"),
        (8, mt.Vertices([[1, 2]]), "pairs", "each of the 8 units"),
        (8, "lipschitz", "pairs", r"Lipschitz\(\)"),
    ],
)
def test_refusals(n, functions, method, message):
    with pytest.raises(mt.MtdesignError, match=message):
        mt.match_minimax(
            mt.datasets.baseline(n), "income + age", functions, method=method
        )


def test_block_model_solves_problem_c_5():
    sizes, variances = np.array([4, 5, 3, 1]), np.array([1.0, 2.5, 0.4, 9])
    block = np.repeat(np.arange(4), sizes)
    risks = {}
    for treated in product(*(range(n + 1) for n in sizes)):
        arm = np.concatenate(
            [np.arange(n) < t for n, t in zip(sizes, treated, strict=True)]
        )
        # Least-variance weights that sum to 0 in each block and to 1 on the treated.
        constraints = np.vstack([np.eye(4)[block].T, arm]) / np.sqrt(variances[block])
        scaled, _, rank, _ = np.linalg.lstsq(constraints, np.eye(5)[4], rcond=None)
        if rank == 5:
            risks[treated] = scaled @ scaled, scaled / np.sqrt(variances[block]), arm
    found = mt.minimax_allocation(sizes, variances)
    risk, weights, arm = risks[tuple(found.table.treated)]
    assert (
        found.worst_case_risk
        == pytest.approx(min(r[0] for r in risks.values()))
        == pytest.approx(risk)
    )
    assert np.where(
        arm, found.table.treated_weight[block], found.table.control_weight[block]
    ) == pytest.approx(weights)
    with pytest.raises(mt.DataError, match="positive variance"):
        mt.minimax_allocation({"a": 4, "b": 4}, {"a": 1})
