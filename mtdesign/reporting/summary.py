"""What a fit's summary says: the design as understood, its tables and its notes."""

import numpy as np

from mtdesign._messages import arm_text, count
from mtdesign.data.attrition import EMPTY_ROW
from mtdesign.estimation.matched import MatchedEstimator
from mtdesign.estimation.stratified import StratifiedEstimator
from mtdesign.inference import diagnostics, procedures
from mtdesign.inference.analysis import Analysis
from mtdesign.inference.contrasts import Contrasts
from mtdesign.inference.fitted import comparison
from mtdesign.inference.validity import OVER_REJECTS
from mtdesign.reporting.render import Table, number, span

# Bai, Liu, Shaikh and Tabord-Meehan (2023), section 5, draw the line here.
FEW_BLOCKS = 50
# Strata with fewer units than this in the average arm are better analysed as blocks.
SMALL_CELL = 5


def _listed(items: list[str], limit: int = 8) -> str:
    rest = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + rest


def design_facts(analysis: Analysis, cov_type: str, df: float | None) -> dict[str, str]:
    experiment, cells = analysis.experiment, analysis.cells
    arms, units, noun = experiment.arms, experiment.units, experiment.unit_noun
    facts = {
        "Outcome": f"{experiment.outcome_name}, {count(len(experiment.outcome), 'row')}"
    }
    if arms.factors:
        levels = zip(arms.factors, arms.labels[0], arms.labels[-1], strict=True)
        facts["Factors"] = ", ".join(
            f"{f} ({high} vs {low})" for f, low, high in levels
        )
    else:
        labels = [str(label) for label in arms.labels]
        facts["Arms"] = f"{_listed(labels)} ({arms.name})"
        facts["Reference"] = labels[arms.reference]
    sizes = f"{span(cells.block_sizes)} {noun}s"
    blocks = f"{cells.n_blocks:,} ({experiment.block_name}) of {sizes}"
    if cells.is_uniform and np.ptp(cells.counts[0]):
        blocks += f", split {':'.join(map(str, cells.counts[0]))}"
    facts["Strata" if analysis.is_stratified else "Blocks"] = blocks
    if not analysis.is_stratified and cells.is_thin.any():
        matched = cells.block_order is not None
        facts["Neighbours"] = (
            "paired on match_on" if matched else "paired in label order"
        )
    if analysis.is_clustered:
        facts["Clusters"] = (
            f"{units.n_observed:,} ({experiment.cluster_name or 'one a row'})"
        )
        facts["Clusters"] += (
            "" if units.size is None else f" of size {span(units.size)}"
        )
        facts["Estimand"] = experiment.estimand
    if isinstance(analysis.estimator, StratifiedEstimator):
        facts["Estimator"] = (
            "fixed-effects" if analysis.estimator.fixed_effects else "saturated"
        )
    if experiment.covariate_names:
        totals = analysis.estimator == MatchedEstimator(totals=True)
        facts["Covariates"] = (
            _listed(list(experiment.covariate_names)) + " (on totals)" * totals
        )
    if experiment.takeup_name is not None:
        facts["Take-up"] = f"{experiment.takeup_name}; effects are on compliers"
    if analysis.subgroups is not None:
        names = [str(level) for level in analysis.subgroups.labels.levels]
        facts["Subgroups"] = f"{_listed(names)} ({analysis.subgroups.name})"
    facts["Covariance"] = cov_type
    if cov_type == "exact" and not analysis.is_stratified:
        facts["Covariance"] += f" (exact-{analysis.default_form})"
    if df is not None:
        facts["Covariance"] += f", {round(df, 1):,.10g} degrees of freedom"
    return facts


def error_table(
    analysis: Analysis, contrasts: Contrasts, cov_type: str
) -> tuple[Table, list[str]]:
    """Set naive standard errors beside the exact ones, and name the unsafe ones."""
    naive = procedures.summarized(analysis.is_stratified, analysis.is_clustered)
    if cov_type in procedures.NAIVE and cov_type not in naive:
        naive[-1] = cov_type
    methods = ["exact" if cov_type in naive else cov_type, *naive]
    table = comparison(analysis, contrasts, methods, 0.05)
    errors = table["std_err"].to_numpy().reshape(-1, len(methods))
    terms = table.index.unique("term")
    rows = [[term, *map(number, row)] for term, row in zip(terms, errors, strict=True)]
    notes = []
    for verdict, words in (
        (OVER_REJECTS, "May over-reject in this design: {}. See compare()."),
        ("not identified", "Cannot be computed for these terms: {}."),
    ):
        found = table.index[table["validity"] == verdict].unique("method")
        notes += [words.format(", ".join(found))] * bool(len(found))
    is_wide = (
        "PCVE" in methods
        and (errors[:, 0] > 1.25 * errors[:, methods.index("PCVE")]).any()
    )
    if (
        is_wide
        and methods[0] in ("exact", "exact-arm")
        and analysis.default_form == "arm"
    ):
        notes.append(
            "The exact errors are well above PCVE's, as happens when neighbouring "
            "blocks are not alike; they are then conservative. Pass match_on= if the "
            "labels carry no order, or plan on cov_type='exact-contrast'."
        )
    return Table(["", *methods], rows, "Standard errors, exact and naive"), notes


def loss_table(analysis: Analysis) -> list[Table]:
    experiment = analysis.experiment
    losses = experiment.losses
    if not losses.lost_by_arm.any():
        return []
    by_arm = zip(
        experiment.arms.labels, losses.assigned_by_arm, losses.lost_by_arm, strict=True
    )
    rows = [
        [
            arm_text(label),
            f"{assigned:,}",
            f"{lost:,}",
            f"{lost / max(assigned, 1):.1%}",
        ]
        for label, assigned, lost in by_arm
    ]
    header = [experiment.arms.name, "assigned", "lost", "share lost"]
    return [Table(header, rows, f"Lost {experiment.unit_noun}s by arm")]


def design_notes(analysis: Analysis, cov_type: str) -> list[str]:
    """Return the notes that apply to this design, its warnings first."""
    notes = diagnostics.design_cautions(analysis)
    notes += diagnostics.covariate_cautions(analysis)
    notes += diagnostics.first_stage_cautions(analysis)
    n_empty = int((analysis.experiment.losses.reasons == EMPTY_ROW).sum())
    if n_empty:
        notes.append(f"Ignored {count(n_empty, 'empty row')}.")
    cells, noun = analysis.cells, analysis.experiment.unit_noun
    if (
        analysis.is_stratified
        and cells.n_blocks > 1
        and cells.counts.mean() < SMALL_CELL
    ):
        notes.append(
            f"With under {SMALL_CELL} {noun}s a stratum and arm these intervals are "
            "conservative; MatchedTuplesModel is exact for many small strata."
        )
    are_large = cells.counts.mean() >= SMALL_CELL
    if are_large and not (analysis.is_stratified or analysis.is_clustered):
        notes.append(
            "Each row is taken to have been randomized by itself. If groups of rows "
            "were, add cluster() to the formula."
        )
    if cov_type == "exact-small":
        notes.append(
            "exact-small is mtdesign's own construction, backed by simulation and not "
            "by a published theorem."
        )
        return notes
    respondents = [sample.respondents(cells) for sample in analysis.samples]
    if analysis.is_stratified:
        fewest = int(min(cell.sum(axis=0).min() for cell in respondents))
        few = f"{count(fewest, noun)} in an arm"
    else:
        fewest = min(int(cell.any(axis=1).sum()) for cell in respondents)
        few = count(fewest, "block")
    few += " in a subgroup" if analysis.subgroups else ""
    remedy = "Prefer fit(cov_type='exact-small') or randomization_test()."
    if fewest < FEW_BLOCKS:
        notes.append(f"With only {few}, large-sample intervals can be off. {remedy}")
    elif max(diagnostics.slope_load(analysis, s) for s in analysis.samples) > 0.05:
        notes.append(
            f"These standard errors do not charge for the fitted slopes. {remedy}"
        )
    return notes
