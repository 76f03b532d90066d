"""Checks that the rows of a cluster agree on its block, arm and size."""

import numpy as np

from mtdesign._messages import show, warn
from mtdesign._typing import Bools, Floats
from mtdesign.data.tables.labels import Labels
from mtdesign.errors import DataError, DesignWarning


def one_per_cluster(
    clusters: Labels, values: np.ndarray, problem: str, remedy: str
) -> np.ndarray:
    """Return each cluster's value, refusing one that varies. NaN rows have no say."""
    known = values == values
    by_cluster = np.full(len(clusters), np.nan if values.dtype.kind == "f" else 0)
    by_cluster[clusters.codes[known]] = values[known]
    differs = known & (by_cluster[clusters.codes] != values)
    if differs.any():
        names = clusters.name(np.unique(clusters.codes[differs]))
        raise DataError(f"{problem}: see cluster {names}. {remedy}")
    return by_cluster


def cluster_sizes(clusters: Labels, sizes: Floats, name: str, usable: Bools) -> Floats:
    """Return each cluster's true size. Only clusters with data need one."""
    size = one_per_cluster(
        clusters,
        sizes,
        f"The size {show(name)} varies within a cluster",
        "It must be the cluster's number of members, the same on all its rows.",
    )
    sampled = np.bincount(clusters.codes[usable], minlength=len(clusters))
    bad = (sampled > 0) & ~(size > 0)
    if bad.any():
        raise DataError(
            f"The size {show(name)} is missing or not positive for cluster "
            f"{clusters.name(bad)}. Fill it in, or leave out size= to weight each "
            "cluster by its rows."
        )
    short = (sampled > 1) & (size < sampled)
    if short.any():
        warn(
            f"Cluster {clusters.name(short)} has more rows than its size {show(name)}. "
            "The sizes are used as weights; check them, and check for repeated rows.",
            DesignWarning,
        )
    return size
