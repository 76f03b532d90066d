"""The randomized units that a fit's frame lists, as another fit can recognise them."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._typing import Bools, Ints
from mtdesign.data.tables.labels import label_text
from mtdesign.inference.families.member import Member


def as_texts(labels: pd.Index) -> pd.Index:
    """Write labels so that they agree across frames that type them differently."""
    if labels.dtype.kind in "iu":
        return pd.Index(list(map(str, labels.tolist())), dtype=object)

    def text(label: Any) -> str:
        is_tuple = isinstance(label, tuple)
        return repr(tuple(map(label_text, label))) if is_tuple else label_text(label)

    return pd.Index([text(label) for label in labels.tolist()], dtype=object)


@dataclass(frozen=True, eq=False)
class Listing:
    """The units of a member's design that have a row, in the order of its frame.

    Attributes
    ----------
    units, rows
        Each one's place in the design, and the position of its first row.
    block, arm
        Its codes, which all the family's members share.
    """

    member: Member
    units: Ints
    rows: Ints
    block: Ints
    arm: Ints

    @classmethod
    def of(cls, member: Member, block_codes: Ints, arm_codes: Ints) -> "Listing":
        design, n_rows = member.experiment.design, len(member.experiment.frame)
        first = np.full(len(design), n_rows)
        np.minimum.at(first, design.per_row(np.arange(len(design))), design.rows)
        units = np.argsort(first, kind="stable")[: np.count_nonzero(first < n_rows)]
        block, arm = block_codes[design.block[units]], arm_codes[design.arm[units]]
        return cls(member, units, first[units], block, arm)

    def __len__(self) -> int:
        return len(self.units)

    @property
    def frame(self) -> pd.DataFrame:
        return self.member.experiment.frame

    @property
    def has_clusters(self) -> bool:
        """Whether units have labels of their own; cluster(size=) alone gives none."""
        return bool(self.member.experiment.cluster_name)

    @cached_property
    def is_analysed(self) -> Bools:
        kept = self.member.experiment.in_analysis
        return np.ones(len(self), dtype=bool) if kept is None else kept[self.units]

    @cached_property
    def labels(self) -> pd.Index:
        """Each unit's cluster label, or else its row's index label."""
        experiment = self.member.experiment
        if not self.has_clusters:
            return self.frame.index[self.rows].to_flat_index()
        assert experiment.design.clusters is not None
        codes = experiment.design.clusters[self.units]
        return as_texts(experiment.cluster_labels)[codes]

    @cached_property
    def unit_of_row(self) -> Ints:
        """Each row's place in this listing; -1 for an empty row."""
        design = self.member.experiment.design
        place = np.full(len(design), -1)
        place[self.units] = np.arange(len(self))
        found = np.full(len(self.frame), -1)
        found[design.rows] = design.per_row(place)
        return found

    def measures(self, column: Any) -> bool:
        """Whether a column is this fit's own, which another fit may fill otherwise."""
        if self.member.from_arrays:
            return True
        experiment = self.member.experiment
        options = experiment.options
        codes = (experiment.outcome_name, options.takeup, options.weights)
        pattern = rf"(?<!\w){re.escape(str(column))}(?!\w)"
        return any(re.search(pattern, str(code)) for code in codes if code is not None)
