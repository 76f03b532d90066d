"""One small simulated design of each kind."""

import numpy as np
import pandas as pd

import mtdesign as mt
from tests.experiments import quietly


def firms(n=61, start=0):
    rng = np.random.default_rng(start)
    return pd.DataFrame(
        {
            "id": start + np.arange(n),
            "x": rng.normal(size=n),
            "age": rng.integers(20, 30, n),
            "edu": pd.Categorical(
                rng.choice(["low", "mid", "high"], n), ["low", "mid", "high"]
            ),
            "sex": rng.choice(["f", "m"], n),
            "town": start + np.arange(n) // 2,
            "y": rng.normal(size=n),
        }
    )


FIRMS, LATER = firms(), firms(30, 100)
PILOT = firms(24, 500).assign(t=[0, 1] * 12)
FRACTIONS = {"treated_fraction": {"f": 0.5, "m": 1 / 3}, "within": "sex"}
OPTIONS = {
    "complete": {"arms": ["none", "cash"], "id": None},
    "coins": {"arms": {1: 2, 0: 1}, "method": "bernoulli"},
    "pairs": {"arms": ["none", "cash"], "match_on": "age + edu"},
    "strata": {
        "arms": [0, 1],
        "within": ["edu", "sex"],
        "shares": {("low", "f"): [2, 1]},
    },
    "factorial": {
        "factors": ["b", "a"],
        "within": "sex",
        "shares": {"f": {(0, 0): 2, (0, 1): 1, (1, 0): 1, (1, 1): 1}},
    },
    "unassigned": {"arms": [0, 1, 2], "match_on": "x", "leftovers": "unassigned"},
    "clusters": {"arms": [0, 1], "match_on": "x", "cluster": "town"},
    "totals": {"arms": [0, 1], "match_on": "x + age", "totals": {1: 18}},
    "balanced": {"arms": [0, 1, 2], "within": "edu", "leftovers": "balanced"},
    "caliper": {
        "arms": [0, 1],
        "match_on": "x",
        "caliper": {"age": 0},
        "apart": "town",
    },
    "column": {"arms": [0, 1], "blocks": "edu"},
}
BLOCKINGS = {
    "match": lambda data: mt.match(data, "x + age", metric="rank", within="edu"),
    "pilot": lambda data: mt.match_from_pilot(data, "y ~ t + x", PILOT, **FRACTIONS),
}
KINDS = [*OPTIONS, *BLOCKINGS, "extended"]


def drawn(kind):
    if kind == "extended":
        first = mt.randomize(FIRMS, [0, 1], match_on="x", within="edu", id="id", rng=1)
        return first.extend(LATER, rng=2)
    options = OPTIONS.get(kind) or {"arms": [0, 1], "blocks": BLOCKINGS[kind](FIRMS)}
    return quietly(mt.randomize, FIRMS, rng=1, **{"id": "id"} | options)


def baseline_of(kind):
    return pd.concat([FIRMS, LATER], ignore_index=True) if kind == "extended" else FIRMS


def estimates(design):
    return quietly(lambda: design.model("y", design.frame).fit().summary_frame())
