"""The record of a draw, for pre-registration: writing it and reading it back."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mtdesign._messages import show
from mtdesign._typing import Ints
from mtdesign.design.assignment import Assignment
from mtdesign.design.draw_options import Plan, read_plan
from mtdesign.design.records.digests import assignment_digest, describe_input
from mtdesign.design.typed_json import decode, encode
from mtdesign.errors import DataError, MtdesignError

RECORD_FORMAT = 2
_DRAW_KEYS = ("seed", "options", "versions", "input", "matching", "assignment_sha256")
_MATCHING_KEYS = (
    "method",
    "total_distance",
    "lower_bound",
    "is_optimal",
    "worst_case_loss",
)


def make_record(assignment: Assignment) -> dict[str, Any]:
    """Describe a design's rows and assignment, and its first draw."""
    plan, blocking = assignment.plan, assignment.blocking
    matching = None
    if blocking is not None:
        matching = {
            k: getattr(blocking, k) for k in _MATCHING_KEYS if hasattr(blocking, k)
        }
    return {
        "format_version": RECORD_FORMAT,
        "seed": plan.seed,
        "options": plan.options(),
        "versions": dict(plan.versions),
        "input": describe_input(assignment.baseline.iloc[assignment.id_order], plan.id),
        "matching": encode(matching),
        "assignment_sha256": assignment_digest(assignment),
        # As lists, which keep their order even if the JSON's keys get sorted.
        "levels": encode(list(map(list, plan.allocation.levels.items()))),
        "probabilities": _probabilities(assignment),
    }


def extended_record(
    earlier: dict[str, Any], added: Assignment, whole: Assignment
) -> dict[str, Any]:
    """Describe all the rows, and each batch's draw."""
    latest = make_record(added) | {
        "assignment_sha256": assignment_digest(whole, added.plan.batch)
    }
    batches = [
        {key: draw[key] for key in (*_DRAW_KEYS, "probabilities") if key in draw}
        for draw in (*draws_of(earlier), latest)
    ]
    return make_record(whole) | {
        "batches": batches,
        "batch_runs": runs(whole.batch[whole.unit[whole.id_order]]),
    }


def _probabilities(assignment: Assignment) -> list[dict[str, Any]] | None:
    ratios = assignment.ratios[np.unique(assignment.ratio_of)]
    if not ratios.all():
        return None
    shares, kind = np.unique(
        ratios / ratios.sum(axis=1, keepdims=True), axis=0, return_inverse=True
    )
    sizes = np.bincount(
        kind.ravel(), np.unique(assignment.ratio_of, return_counts=True)[1]
    )
    return [
        {"units": int(n), "by_arm": row}
        for n, row in zip(sizes, shares.tolist(), strict=True)
    ]


def runs(codes: Ints) -> list[list[int]]:
    """Write codes as [code, how many in a row], ..."""
    starts = np.flatnonzero(np.diff(codes, prepend=-1))
    return np.column_stack([codes[starts], np.diff(starts, append=len(codes))]).tolist()


def from_runs(listed: list[list[int]], n_codes: int) -> Ints:
    codes, lengths = np.array(listed, dtype=np.intp).T
    if lengths.sum() != n_codes or min(codes.min(), lengths.min()) < 0:
        raise ValueError(f"its runs do not cover {n_codes:,} rows")
    return np.repeat(codes, lengths)


def draws_of(record: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Return the account of each batch's draw."""
    return record.get("batches") or [record]


def plans_of(record: Mapping[str, Any]) -> list[Plan]:
    """Return each batch's plan."""
    plans = []
    for batch, draw in enumerate(draws_of(record)):
        options = {name: decode(value) for name, value in draw["options"].items()}
        levels = dict(map(tuple, decode(record.get("levels", []))))
        if levels and "factors" in options:
            options["factors"] = levels
        elif levels and isinstance(options["arms"], Mapping):
            options["arms"] = _in_order(options["arms"], levels["arm"])
        elif "factors" not in options:
            arms = options["arms"]
            if isinstance(arms, list):
                options["arms"] = [tuple(a) if isinstance(a, list) else a for a in arms]
        plan = read_plan(
            options, int(draw["seed"]), batch=batch, versions=dict(draw["versions"])
        )
        plans.append(replace(plan, has_counts=bool(np.ptp(plan.allocation.counts))))
    return plans


def _in_order(counts: Mapping[Any, Any], labels: list[Any]) -> dict[Any, Any]:
    by_text = {str(label): count for label, count in counts.items()}
    return {label: by_text[str(label)] for label in labels}


def read_record(given: Any) -> dict[str, Any]:
    """Take a record as a mapping, as JSON text or from a file, and check its form."""
    is_text = isinstance(given, str) and given.lstrip("\ufeff \t\r\n").startswith("{")
    if isinstance(given, str | os.PathLike) and not is_text:
        given = Path(given).read_bytes()
    with understood("The record"):
        if not isinstance(given, str | bytes):
            given = json.dumps(dict(given))
        record = json.loads(given.lstrip("\ufeff") if isinstance(given, str) else given)
        check_format(record["format_version"], RECORD_FORMAT, "The record")
        for draw in (record, *draws_of(record)):
            described = [draw[key] for key in _DRAW_KEYS][3]
            int(described["rows"]), list(described["columns"]), described["sha256"]
    return record


def check_format(found: Any, newest: int, what: str) -> None:
    if type(found) is not int or found < 1:
        raise ValueError(f"its format_version is {show(found)}")
    if found > newest:
        raise DataError(
            f"{what} has format {found}, which is newer than this release reads "
            f"({newest}). Upgrade mtdesign."
        )


@contextmanager
def understood(what: str) -> Iterator[None]:
    """Report content of the wrong shape as such, whichever step trips over it."""
    try:
        yield
    except MtdesignError:
        raise
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise DataError(
            f"{what} is damaged, or is not one that mtdesign wrote: {reason}. Use an "
            "untouched copy."
        ) from error
