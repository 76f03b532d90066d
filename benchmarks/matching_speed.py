"""Speed and quality of `match`, against rustworkx, greedy matching and known optima.

Pass --million to add the run on a million units, which takes several minutes.
"""

import resource
import sys
import time

import numpy as np
import pandas as pd
import rustworkx
from common import best_time, print_header, print_row, print_target, workers
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist, pdist

import mtdesign as mt

OPTIMA = {
    (1000, 5): 386.998414,
    (2000, 2): 67.032099,
    (2000, 5): 679.010264,
    (2000, 10): 1839.032190,
    (5000, 5): 1417.941594,
    (20000, 5): 4328.684918,
}


def normal(n, p=5):
    return np.random.default_rng(0).normal(size=(n, p))


def match(points, **options):
    frame = pd.DataFrame(points).add_prefix("x")
    return mt.match(frame, list(frame), metric="euclidean", **options)


def timed_match(points, **options):
    start = time.perf_counter()
    blocking = match(points, **options)
    return blocking, time.perf_counter() - start


def in_own_process(n):
    """Return the total distance, the seconds, and the process's peak memory in GB."""
    blocking, seconds = timed_match(normal(n))
    per_gigabyte = 1e9 if sys.platform == "darwin" else 1e6
    return (
        blocking.total_distance,
        seconds,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / per_gigabyte,
    )


def rustworkx_seconds(points):
    distances = pdist(points)
    gains = ((distances.max() - distances) * 1e9).astype(int)
    graph = rustworkx.PyGraph()
    graph.add_nodes_from(range(len(points)))
    graph.add_edges_from(
        list(
            zip(
                *(a.tolist() for a in (*np.triu_indices(len(points), 1), gains)),
                strict=True,
            )
        )
    )
    return best_time(
        lambda: rustworkx.max_weight_matching(
            graph, max_cardinality=True, weight_fn=int
        ),
        1,
    )


def greedy_total(points):
    """Pair the closest two, again and again. Mutual neighbours can go all at once."""
    total = 0.0
    while len(points) > 1:
        distance, nearest = (
            column[:, 1] for column in KDTree(points).query(points, k=2)
        )
        mutual = nearest[nearest] == np.arange(len(points))
        total += distance[mutual].sum() / 2
        points = points[~mutual]
    return total


def greedy_blocks(points, size, rule):
    """Label blocks made of one point, chosen by `rule`, and its nearest free ones."""
    squares, labels = cdist(points, points, "sqeuclidean"), np.full(len(points), -1)
    for block in range(len(points) // size):
        free = np.flatnonzero(labels < 0)
        if rule == "tightest":
            seed = (
                np.partition(squares[np.ix_(free, free)], size - 1)[:, :size]
                .sum(axis=1)
                .argmin()
            )
        elif rule == "outermost":
            seed = (
                ((points[free] - points[free].mean(axis=0)) ** 2).sum(axis=1).argmax()
            )
        else:
            seed = 0
        labels[free[np.argsort(squares[free[seed], free])[:size]]] = block
    return labels


def sum_of_squares(points, labels):
    frame = pd.DataFrame(points)
    return (
        ((frame - frame.groupby(np.asarray(labels)).transform("mean")) ** 2).sum().sum()
    )


def hard_geometry():
    rng = np.random.default_rng(1)
    outlier = rng.normal(size=(2000, 5))
    outlier[0] = 1e6
    return {
        "the plane": rng.random((2000, 2)),
        "heavy ties": rng.integers(0, 6, (2000, 4)).astype(float),
        "skewed": np.exp(2 * rng.normal(size=(2000, 3))),
        "far outlier": outlier,
        "16 separated groups of 125": np.vstack(
            [rng.normal(size=(125, 3)) + 100 * rng.normal(size=3) for _ in range(16)]
        ),
    }


def main():
    with workers() as pool:
        total, seconds, memory = pool.submit(in_own_process, 100_000).result()
    peer = rustworkx_seconds(normal(1000))
    print(f"rustworkx, complete graph of 1,000 units: {peer:.1f} s")
    print_header("comparison", "measured", "target", "")
    own = best_time(lambda: match(normal(1000)))
    met = match(normal(1000)).is_optimal and peer >= 50 * own
    print_target(
        "1,000 units, proved optimal",
        f"{peer / own:.0f} times as fast ({own:.2f} s)",
        50,
        met,
    )
    blocking, own = timed_match(normal(5000))
    print_target(
        "5,000 units, proved optimal",
        f"{own / peer:.2f} of that time",
        "under 1",
        blocking.is_optimal and own < peer,
    )
    print_target(
        "100,000 units",
        f"{seconds / peer:.1f} of that time",
        "at most 5",
        seconds <= 5 * peer,
    )
    print_target(
        "100,000 units, peak memory", f"{memory:.2f} GB", "under 2", memory < 2
    )
    gain = 1 - total / greedy_total(normal(100_000))
    print_target(
        "100,000 units, total distance", f"{gain:.1%} below greedy", "3%", gain >= 0.03
    )

    rules = ("in order", "tightest", "outermost")
    print_header("block size", *(f"greedy, {rule}" for rule in rules))
    points = normal(1500)
    for size in (3, 5):
        ours = sum_of_squares(points, match(points, size=size).labels)
        greedy = (sum_of_squares(points, greedy_blocks(points, size, r)) for r in rules)
        print_row(size, *(f"{1 - ours / theirs:.0%}" for theirs in greedy))

    print_header("points", "proved optimal", "seconds", "approximate method's excess")
    cases = {
        f"normal, {n:,} x {p}": (normal(n, p), known)
        for (n, p), known in OPTIMA.items()
    }
    cases |= {name: (points, None) for name, points in hard_geometry().items()}
    for name, (points, known) in cases.items():
        blocking, seconds = timed_match(points)
        if known is not None and abs(blocking.total_distance - known) > 1e-6:
            raise SystemExit(
                f"{name}: {blocking.total_distance} is not the known optimum {known}"
            )
        excess = (
            match(points, method="approximate").total_distance / blocking.total_distance
            - 1
        )
        print_row(
            name,
            "yes" if blocking.is_optimal else "NO",
            f"{seconds:.1f}",
            f"{abs(excess):.2%}",
        )

    if "--million" in sys.argv:
        with workers() as pool:
            total, seconds, memory = pool.submit(in_own_process, 10**6).result()
        gain = 1 - total / greedy_total(normal(10**6))
        print(
            f"\n1,000,000 units: {seconds:.0f} s, {memory:.1f} GB, {gain:.1%} below "
            "greedy"
        )


if __name__ == "__main__":
    main()
