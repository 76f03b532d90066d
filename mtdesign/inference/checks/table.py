"""The table of checks on a fit's stated design."""

from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from mtdesign._messages import Caution
from mtdesign.data.experiment import Experiment
from mtdesign.errors import DesignWarning, InferenceWarning, MtdesignWarning
from mtdesign.inference.analysis import Analysis
from mtdesign.inference.checks import measurements, stored_terms
from mtdesign.inference.checks.evidence import Columns, Evidence
from mtdesign.inference.checks.stated_units import (
    copied_outcomes,
    copied_rows,
    larger_units,
    losses_in_large_cells,
    merged_blocks,
    outsized_block,
)
from mtdesign.inference.specification import Specification


@dataclass(frozen=True)
class Check:
    """One mistake to look for.

    Attributes
    ----------
    find
        Takes the evidence, and returns what to tell the user or None.
    unless
        Earlier checks that, if they found something, explain this one's sign too.
    guesses_design
        Whether it is needless where `randomize` made the design.
    screens
        Whether what it finds in a sample must be confirmed on all the units.
    is_about_means
        Whether quantile effects are free of the fault.
    """

    name: str
    find: Callable[[Evidence], str | None]
    category: type[MtdesignWarning] = DesignWarning
    unless: tuple[str, ...] = ()
    guesses_design: bool = False
    screens: bool = False
    is_about_means: bool = False


CHECKS = (
    Check("product", stored_terms.stored_product),
    Check(
        "dummy", stored_terms.arm_as_covariate, unless=("product",), guesses_design=True
    ),
    Check("split", stored_terms.split_treatment, guesses_design=True),
    Check("nested", stored_terms.nested_arm, unless=("product",), guesses_design=True),
    Check("baseline", stored_terms.baseline_rows, unless=("product",)),
    Check("copies", copied_rows, guesses_design=True, screens=True),
    Check(
        "units",
        larger_units,
        unless=("copies",),
        guesses_design=True,
        screens=True,
    ),
    Check(
        "outcomes",
        copied_outcomes,
        unless=("baseline", "copies", "units"),
        guesses_design=True,
        screens=True,
    ),
    Check(
        "merged",
        merged_blocks,
        unless=("product", "baseline", "copies", "units", "outcomes"),
        guesses_design=True,
        screens=True,
    ),
    Check("outsized", outsized_block, guesses_design=True),
    Check(
        "strata",
        losses_in_large_cells,
        unless=("copies", "units", "merged"),
        guesses_design=True,
    ),
    Check("codes", measurements.response_codes),
    Check(
        "covariate",
        measurements.unbalanced_covariates,
        unless=("product", "dummy", "split", "nested", "baseline", "copies", "units"),
        screens=True,
    ),
    Check(
        "skew",
        measurements.skewed_estimate,
        InferenceWarning,
        unless=("codes",),
        screens=True,
        is_about_means=True,
    ),
)

# All fits, subgroups and summaries of one model share its experiment.
_findings: WeakKeyDictionary[Experiment, dict[str, str]] = WeakKeyDictionary()


def design_cautions(specification: Specification) -> list[Caution]:
    """Run every check. A fit warns of what they find, and its summary notes it."""
    experiment = specification.analysis.experiment
    if experiment not in _findings:
        # Values near the limits of floats overflow, and then show no fault.
        with np.errstate(all="ignore"):
            _findings[experiment] = _run_on_counted_rows(specification.analysis)
    found, is_mean = _findings[experiment], specification.estimand.is_about_means
    return [
        Caution(found[check.name], check.category)
        for check in CHECKS
        if check.name in found and (is_mean or not check.is_about_means)
    ]


def _run_on_counted_rows(analysis: Analysis) -> dict[str, str]:
    """Confirm any finding without the rows of weight zero, which can do no harm."""
    found, weights = _run(analysis), analysis.experiment.sampling_weights
    if not found or weights is None or not (weights == 0).any():
        return found
    counted = analysis.experiment.without_rows({"weight of zero": weights == 0})
    return _run(Analysis.of(counted, analysis.published))


def _run(analysis: Analysis) -> dict[str, str]:
    columns, found = Columns(analysis.experiment), dict[str, str]()
    screen, whole = Evidence.of(analysis, columns, sample=True), None
    for check in CHECKS:
        is_known = check.guesses_design and analysis.experiment.options.is_drawn
        if is_known or any(name in found for name in check.unless):
            continue
        text = check.find(screen)
        if text and check.screens and screen.is_sample:
            whole = whole or screen.widened()
            text = check.find(whole)
        if text:
            found[check.name] = text
    return found
