"""Speed and quality of `match`, beside release 0.1.0, rustworkx and greedy blocks.

All points are simulated. Times are a single thread's processor time, which other work
on the machine disturbs less than the clock, and include numbering the blocks. Release
0.1.0 is taken from git history, so run this in a clone.
"""

import argparse
import hashlib
import resource
import sys
import time
from functools import partial

import numpy as np
import pandas as pd
from common import (
    ROOT,
    answer_if_asked,
    first_release,
    measured_with,
    print_header,
    print_row,
)
from scipy.spatial.distance import cdist, pdist

import mtdesign as mt

DEFAULT_PARTS = ["small", "large", "peer", "blocks"]
# Release 0.1.0 takes several minutes over each of these.
LONG_PARTS = ["category", "million"]


def normal(n, p=5):
    return np.random.default_rng(0).normal(size=(n, p))


def hard_geometry(name):
    rng = np.random.default_rng(1)
    outlier = rng.normal(size=(2000, 5))
    outlier[0] = 1e6
    return {
        "the plane": rng.random((2000, 2)),
        "heavy ties": rng.integers(0, 6, (2000, 4)).astype(float),
        "skewed": np.exp(2 * rng.normal(size=(2000, 3))),
        "far outlier": outlier,
        "16 separated groups": np.vstack(
            [rng.normal(size=(125, 3)) + 100 * rng.normal(size=3) for _ in range(16)]
        ),
    }[name]


def many_levels():
    rng = np.random.default_rng(0)
    number, level = rng.normal(size=20_000), rng.integers(100, size=20_000)
    return pd.DataFrame({"number": number, "level": pd.Categorical(level)})


HARD = ("the plane", "heavy ties", "skewed", "far outlier", "16 separated groups")
CASES = {
    "small": {"1,000 x 5": partial(normal, 1000)}
    | {f"2,000, {name}": partial(hard_geometry, name) for name in HARD},
    "large": {
        f"{n:,} x {p}": partial(normal, n, p)
        for n, p in [(20_000, 5), (20_000, 20), (100_000, 5)]
    },
    "category": {"20,000, a number and 100 levels": many_levels},
    "million": {"1,000,000 x 5": partial(normal, 10**6)},
}


def timed_match(data, **options):
    """Match a frame on the default metric, or points on their plain distances."""
    if isinstance(data, np.ndarray):
        data, options["metric"] = pd.DataFrame(data).add_prefix("x"), "euclidean"
    start = time.process_time()
    blocking = mt.match(data, list(data), **options)
    return blocking, time.process_time() - start


def load_compiled_code():
    return timed_match(normal(5000))[1]


def measure(part, name, is_warm):
    """Run one case in this process, and describe the outcome."""
    if is_warm:
        load_compiled_code()
    blocking, seconds = timed_match(CASES[part][name]())
    labels = blocking.labels.fillna(0).to_numpy(int)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gap = blocking.total_distance / blocking.lower_bound - 1
    return {
        "seconds": seconds,
        "memory": peak / (1e9 if sys.platform == "darwin" else 1e6),
        "gap": "proved" if blocking.is_optimal else f"{gap:.2%}",
        "blocks": hashlib.sha256(labels.tobytes()).hexdigest(),
    }


def in_new_process(source, part, name, is_warm=False):
    """Measure a case with the package in `source`. Small cases get five tries."""
    outcomes = [
        measured_with(source, __file__, part, name, is_warm)
        for _ in range(5 if part == "small" else 1)
    ]
    return min(outcomes, key=lambda outcome: outcome["seconds"])


def compare_releases(parts, release):
    # This also compiles, if that has not happened since installation.
    load_compiled_code()
    print_header(
        "units",
        "0.1.0, seconds",
        "first call",
        "once loaded",
        "gap, 0.1.0 / now",
        "peak GB, 0.1.0 / now",
        "same blocks",
    )
    for part in parts:
        for name in CASES[part]:
            old, new = (in_new_process(tree, part, name) for tree in (release, ROOT))
            # Loading the compiled code is lost in the time that a large case takes.
            warm = in_new_process(ROOT, part, name, True) if part == "small" else None
            print_row(
                name,
                f"{old['seconds']:.2f}",
                f"{new['seconds']:.2f}",
                f"{warm['seconds']:.2f}" if warm else "",
                f"{old['gap']} / {new['gap']}",
                f"{old['memory']:.1f} / {new['memory']:.1f}",
                "yes" if old["blocks"] == new["blocks"] else "no",
            )


def compare_rustworkx():
    import rustworkx

    points = normal(1000)
    distances = pdist(points)
    gains = ((distances.max() - distances) * 1e9).astype(int)
    graph = rustworkx.PyGraph()
    graph.add_nodes_from(range(len(points)))
    columns = (column.tolist() for column in (*np.triu_indices(len(points), 1), gains))
    graph.add_edges_from(list(zip(*columns, strict=True)))
    start = time.process_time()
    pairs = rustworkx.max_weight_matching(graph, max_cardinality=True, weight_fn=int)
    seconds = time.process_time() - start
    total = sum(np.linalg.norm(points[u] - points[v]) for u, v in pairs)
    if not np.isclose(total, timed_match(points)[0].total_distance, rtol=1e-8):
        raise SystemExit("rustworkx and match disagree on the optimum.")
    own = in_new_process(ROOT, "small", "1,000 x 5")["seconds"]
    print_header("units", "rustworkx, seconds", "first call", "times as fast")
    print_row("1,000 x 5", f"{seconds:.1f}", f"{own:.2f}", f"{seconds / own:.0f}")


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


def compare_greedy():
    rules, points = ("in order", "tightest", "outermost"), normal(1500)
    print_header("block size", *(f"below greedy, {rule}" for rule in rules))
    for size in (3, 5):
        ours = sum_of_squares(points, timed_match(points, size=size)[0].labels)
        greedy = (sum_of_squares(points, greedy_blocks(points, size, r)) for r in rules)
        print_row(size, *(f"{1 - ours / theirs:.0%}" for theirs in greedy))


def main():
    answer_if_asked(measure)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=DEFAULT_PARTS + LONG_PARTS,
        default=DEFAULT_PARTS,
        help=f"the parts to run; by default all but {' and '.join(LONG_PARTS)}",
    )
    options = parser.parse_args()
    print("Processor time of one thread, on simulated units.")
    if parts := [part for part in options.only if part in CASES]:
        with first_release() as release:
            compare_releases(parts, release)
    if "peer" in options.only:
        compare_rustworkx()
    if "blocks" in options.only:
        compare_greedy()


if __name__ == "__main__":
    main()
