"""One arm's expected outcomes, from a learner of the user's."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from mtdesign._messages import count, first_few
from mtdesign._typing import Floats
from mtdesign.errors import DataError, DesignError, FormulaError


def expected_outcomes(
    learner: Any,
    covariates: Floats,
    outcome: Floats,
    new: Floats,
    names: list[str],
    arm: str,
) -> Floats:
    """Fit a copy of the learner to one arm of the pilot, and predict for `new`."""
    predicts = hasattr(learner, "predict") or hasattr(learner, "predict_proba")
    if isinstance(learner, type) or not (hasattr(learner, "fit") and predicts):
        raise FormulaError(
            "learner must be an object with fit(X, y) and predict(X), as in Ridge()."
        )
    if len(outcome) < 2:
        raise DesignError(
            f"The pilot is too small: arm {arm} has {count(len(outcome), 'unit')}."
        )
    if hasattr(learner, "predict_proba") and np.ptp(outcome) == 0:
        # Most classifiers refuse a single class, whose probability is one.
        return np.full(len(new), outcome[0])
    arrays = [values.copy("K") for values in (covariates, new)]
    frames = [pd.DataFrame(x.copy("K"), columns=names, copy=False) for x in arrays]
    failures = []
    # Some learners index X as an array, and some refuse names with brackets.
    for given in (frames, arrays):
        try:
            return _fit_and_predict(learner, outcome, *given)
        except FormulaError:
            raise
        except Exception as error:
            failures.append(error)
    raise DataError(
        f"The learner failed in the pilot's arm {arm}, on {count(len(outcome), 'row')} "
        f"of the numeric columns {first_few(names, 12)}. "
        f"{type(failures[0]).__name__}: {failures[0]}"
    ) from failures[0]


def _fit_and_predict(learner: Any, outcome: Floats, known: Any, new: Any) -> Floats:
    fitted = copy.deepcopy(learner)
    fitted.fit(known, outcome.copy())
    if hasattr(fitted, "predict_proba"):
        predictions = _mean_of_classes(fitted, outcome, new)
    elif hasattr(fitted, "classes_"):
        raise FormulaError(
            f"{type(learner).__name__} is a classifier without predict_proba, and its "
            "class labels would tie most units. Use one that gives probabilities, such "
            "as LogisticRegression(), or a regressor."
        )
    else:
        predictions = np.asarray(fitted.predict(new), dtype=float)
    if predictions.size != len(new) or not np.isfinite(predictions).all():
        raise DataError("The learner must predict one finite number for each unit.")
    return predictions.ravel()


def _mean_of_classes(fitted: Any, outcome: Floats, new: Any) -> Floats:
    """Weight the outcome's values by their probabilities."""
    classes = np.asarray(getattr(fitted, "classes_", np.unique(outcome)), dtype=float)
    chances = np.asarray(fitted.predict_proba(new), dtype=float).reshape(len(new), -1)
    if chances.shape[1] == 1 and len(classes) == 2:
        chances = np.hstack([1 - chances, chances])
    return np.einsum("nc,c->n", chances, classes)
