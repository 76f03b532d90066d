"""Blocks of units that are close in their covariates."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from mtdesign._messages import check_choice, check_count
from mtdesign._typing import Ints
from mtdesign.blocking.baseline import (
    Columns,
    matching_features,
    matching_points,
    read_groups,
)
from mtdesign.blocking.blocking_result import Blocking, formed, reordered
from mtdesign.blocking.constraints import Constraints, read_constraints
from mtdesign.blocking.forming import block_points
from mtdesign.blocking.shares import check_block_size
from mtdesign.data.formulas.features import Features
from mtdesign.data.tables.frames import as_frame
from mtdesign.data.tables.labels import Labels
from mtdesign.errors import DesignError


def match(
    data: Any,
    on: Columns,
    *,
    size: int = 2,
    within: Columns | None = None,
    metric: str = "mahalanobis",
    weights: Any = None,
    missing: str = "raise",
    method: str = "auto",
    caliper: Mapping[str, float] | None = None,
    apart: Columns | None = None,
    progress: bool = True,
) -> Blocking:
    """Group similar units in blocks.

    Where `size` does not divide the count, the units that fit worst are left out.

    Parameters
    ----------
    data : DataFrame
        One row for each unit.
    on : str or list of str
        Formula terms, as in ``"np.log(income) + age + sector"``, or column names.
    size : int, default 2
    within : str or list of str, optional
        Columns on which a block's members must agree exactly.
    metric : {"mahalanobis", "euclidean", "standardized", "rank"}
    weights : mapping or list, optional
        By term: the factor on differences in it. The default is 1.
    missing : {"raise", "indicator"}
        ``"indicator"`` fills a gap with the mean and matches on the gap as well.
    method : {"auto", "exact", "approximate"}
        How pairs are found. ``"auto"`` proves them optimal up to 250,000 distinct
        units in a stratum, and beyond that within 0.2% of the optimum. The result's
        `method` says what was used.
    caliper : mapping, optional
        By numeric column or term, the largest gap allowed within a block, in its own
        units, as in ``{"age": 5}``. It need not be among those matched on.
    apart : str or list of str, optional
        Units that share a value of any of these columns may not share a block. A
        missing value is shared with nobody. With this or `caliper`, pairs are as many
        as possible and then the closest, and the result's `unmatched` lists the rest.
    progress : bool, default True
        Show a bar for a long run, on a terminal or in a notebook.

    Returns
    -------
    Blocking
    """
    options = {
        "on": on,
        "size": size,
        "within": within,
        "metric": metric,
        "weights": weights,
        "missing": missing,
        "method": method,
        "caliper": caliper,
        "apart": apart,
    }
    return match_by_options(as_frame(data), options, progress)


def match_by_options(
    frame: pd.DataFrame, options: dict[str, Any], progress: bool, trusted: bool = True
) -> Blocking:
    """Match by the keywords of `match`, which are not `trusted` if a file gave them."""
    check_count("size", options["size"], 2)
    check_block_size(options["size"], "size=")
    check_choice("method", options["method"], ("auto", "exact", "approximate"))
    form = partial(
        _form,
        matching_features(frame, options["on"], options["missing"], trusted),
        read_groups(frame, options["within"], "stratum", trusted),
        read_constraints(frame, options["caliper"], options["apart"], None, trusted),
    )
    return formed(frame, "match", options, form, progress)


def _form(
    features: Features,
    strata: Labels,
    constraints: Constraints | None,
    options: dict[str, Any],
    rows: Ints,
    index: pd.Index,
    progress: bool,
) -> Blocking:
    size, method = options["size"], options["method"]
    features = replace(features, values=reordered(features.values, rows))
    points = matching_points(features, options["metric"], options["weights"])
    if method == "exact" and size > 2 and (points.shape[1] > 1 or constraints):
        raise DesignError(
            "With several covariates, a caliper or apart=, only pairs can be solved "
            "exactly. Leave out method= to get good blocks of this size."
        )
    return block_points(
        points,
        strata.select(rows),
        [size] * len(strata),
        index,
        options["on"],
        constraints=constraints and constraints.select(rows),
        method=method,
        progress=progress,
    )
