"""Inputs with many optimal matchings, and a digest of the blocks that `match` picks.

tied_0_1_0.json is what this file prints when release 0.1.0 is on the path.
"""

import hashlib
import json

import numpy as np
import pandas as pd

import mtdesign as mt

OPTIONS = {
    "pairs": {},
    "approximate": {"method": "approximate"},
    "fours": {"size": 4},
}
KINDS = ["grid", "binary", "outlier", "groups", "category"]
SMALL = [f"{kind}, {n}, {how}" for kind in KINDS for n in (60, 301) for how in OPTIONS]
LARGE = [f"{kind}, 6001, pairs" for kind in KINDS] + ["grid, 8000, approximate"]


def baseline(kind, n):
    """Return whole numbers, so that no processor's rounding can decide a tie."""
    # This generator's stream is fixed for good, unlike that of default_rng.
    draw = np.random.RandomState(n).randint
    values = draw(int(2 * n ** (1 / 3)), size=(n, 3))
    if kind == "binary":
        values = draw(2, size=(n, n.bit_length() + 2))
    elif kind == "outlier":
        values[0] = 10**7
    elif kind == "groups":
        values += 100 * draw(20, size=(7, 3))[draw(7, size=n)]
    elif kind == "category":
        values = np.c_[draw(n // 4, size=n), 9 * np.eye(12)[draw(12, size=n)]]
    return pd.DataFrame(values).add_prefix("x")


def outcome(case):
    kind, n, how = case.split(", ")
    data = baseline(kind, int(n))
    blocking = mt.match(data, list(data), metric="euclidean", **OPTIONS[how])
    labels = ",".join(map(str, blocking.labels.fillna(0)))
    return f"{blocking.method} {hashlib.sha256(labels.encode()).hexdigest()[:16]}"


if __name__ == "__main__":
    print(json.dumps({case: outcome(case) for case in SMALL + LARGE}, indent=1))
