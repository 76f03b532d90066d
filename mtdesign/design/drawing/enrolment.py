"""The units to randomize, in id order, with their strata, covariates and shares."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import first_few, show, warn
from mtdesign._typing import Floats, Ints
from mtdesign.blocking.baseline import (
    matching_features,
    matching_points,
    read_groups,
    read_ids,
)
from mtdesign.blocking.shares import by_label, fraction_counts, places_of
from mtdesign.data.formulas.features import Features
from mtdesign.data.reading.clusters import one_per_cluster
from mtdesign.data.tables.frames import get_column
from mtdesign.data.tables.labels import Labels, ordered_labels
from mtdesign.data.tables.values import as_numbers
from mtdesign.design.arm_counts import check_table_size, stratum_counts, total_ratios
from mtdesign.design.assignment import id_order
from mtdesign.design.draw_options import Plan
from mtdesign.errors import DataError, DesignError


class Roster:
    """A baseline as a plan reads it. All is in id order, so row order cannot matter."""

    def __init__(
        self, frame: pd.DataFrame, plan: Plan, stratified: bool = True
    ) -> None:
        self.frame, self.plan = frame, plan
        self.order = id_order(frame, plan.id)
        self.rows = frame if plan.id is None else frame.iloc[self.order]
        self.units = Labels(np.arange(len(frame)), self.rows.index)
        if plan.cluster is not None:
            self.units = read_ids(self.rows, plan.cluster, unique=False)
        # In the frame's own order.
        self.unit_of_row = self.units.codes[np.argsort(self.order)]
        within = plan.within if stratified else None
        strata = read_groups(self.rows, within, "stratum", plan.trusted)
        self.strata = self.per_unit(strata, "stratum")

    def per_unit(self, labels: Labels, role: str) -> Labels:
        codes = one_per_cluster(
            self.units,
            labels.codes,
            f"The {role} varies within a cluster",
            "Clusters are assigned whole.",
        )
        return Labels(codes, labels.levels)

    def sizes(self) -> Floats | None:
        """Return the clusters' sizes, if clusters are randomized."""
        name, clusters = self.plan.cluster_size, self.units
        if self.plan.cluster is None:
            return None
        if name is None:
            return np.bincount(clusters.codes).astype(float)
        what = f"The size {show(name)}"
        sizes = as_numbers(get_column(self.rows, name), what)
        sizes = one_per_cluster(
            clusters, sizes, f"{what} varies within a cluster", "Correct it."
        )
        if not (sizes > 0).all():
            raise DataError(
                f"{what} is missing or not positive for cluster "
                f"{clusters.name(~(sizes > 0))}. Fill it in."
            )
        return sizes

    def points(self) -> Floats:
        """Place the units for matching."""
        plan, units, sizes = self.plan, self.units, self.sizes()
        features = Features(np.empty((len(units), 0)), (), (), np.empty(0, dtype=bool))
        if plan.match_on is not None:
            features = matching_features(
                self.rows, plan.match_on, plan.missing, plan.trusted
            )
            if sizes is not None:
                features = features.by_group(units.codes, len(units))
        if plan.match_on_size and sizes is not None:
            if np.ptp(sizes) == 0 and sizes[0] == 1:
                raise DataError(
                    "match_on_size=True, but every cluster has one row. Name the "
                    "column of sizes with cluster_size=."
                )
            features = features.with_column(plan.cluster_size or "size", sizes)
        return matching_points(features, plan.metric, plan.weights)

    def ratios(self) -> Ints:
        """Return the arms' ratio in each stratum, as (strata, arms)."""
        plan, strata = self.plan, self.strata.levels
        if not plan.trusted:
            check_table_size(len(strata), len(plan.allocation.counts), len(self.frame))
        if plan.totals is None:
            return stratum_counts(
                plan.allocation, self._shares, strata, plan.replicates
            )
        ratio = total_ratios(plan.allocation, plan.totals, len(self.units), plan.noun)
        return np.tile(ratio, (len(strata), 1))

    @cached_property
    def _shares(self) -> Any:
        """The shares, less those of strata that a later batch happens to lack."""
        shares, strata = self.plan.shares, self.strata.levels.tolist()
        if not (self.plan.batch and isinstance(shares, Mapping)):
            return shares
        places = zip(shares, places_of(shares, strata), strict=True)
        return {key: shares[key] for key, place in places if place >= 0}

    def pilot_ratios(self, fractions: pd.Series) -> tuple[Ints, Ints]:
        """Return the ratios for a pilot's treated fractions, and each unit's row."""
        plan, stated = self.plan, self.ratios()
        if fractions.isna().any():
            raise DataError(
                "Some of these blocks' treated fractions are unknown, as they can be "
                "in a reopened design. Form the blocks again from the pilot."
            )
        found = self.per_unit(ordered_labels(fractions), "treated fraction")
        is_stated = np.full(len(stated), plan.has_counts or plan.totals is not None)
        is_stated[
            list(by_label(self._shares or {}, self.strata.levels.tolist(), ""))
        ] = True
        share = (stated[:, -1] / stated.sum(axis=1))[self.strata.codes]
        differs = abs(share - found.levels.to_numpy()[found.codes]) > 1e-9
        if stated.shape[1] != 2 or (differs & is_stated[self.strata.codes]).any():
            raise DesignError(
                "These blocks were formed to treat "
                f"{first_few(np.round(found.levels, 3))} of their units, which the "
                f"arms {first_few(plan.allocation.labels)} and their counts, shares= "
                "or totals= contradict. Give two arms as a plain list, the control "
                "first, or change treated_fraction=."
            )
        if plan.replicates > 1:
            warn(
                "replicates= has no effect on a pilot's blocks, which are already "
                "formed."
            )
        return np.array(list(map(fraction_counts, found.levels))), found.codes
