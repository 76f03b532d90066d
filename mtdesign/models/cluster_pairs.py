"""Matched pairs of clusters."""

from typing import Any

from mtdesign._messages import first_few
from mtdesign.data.experiment import Experiment
from mtdesign.errors import DesignError, FormulaError
from mtdesign.models.tuples import MatchedTuplesModel


class ClusterPairsModel(MatchedTuplesModel):
    """A two-arm trial in which whole clusters were matched and randomized.

    Rows may be all of a cluster's members, a sample of them, or the cluster's mean.
    Most users start from `from_formula`; this constructor takes arrays.

    Parameters
    ----------
    endog : array_like
        The outcome, with NaN where it was lost.
    treatment : array_like
        Each row's assigned arm.
    blocks : array_like
        Each row's pair; a table if several columns identify it.
    clusters : array_like, optional
        Each row's cluster. With `sizes` alone, each row is a cluster.
    sizes : array_like, optional
        The true size of each row's cluster; by default its number of analysed rows.
    **options
        The other keywords of `MatchedTuplesModel`.

    References
    ----------
    Bai, Liu, Shaikh and Tabord-Meehan (2023), Inference in cluster randomized trials
    with matched pairs.
    """

    _title = "Cluster Pairs Results"
    _published = "contrast"

    def __init__(
        self,
        endog: Any,
        treatment: Any,
        blocks: Any,
        clusters: Any = None,
        sizes: Any = None,
        **options: Any,
    ) -> None:
        super().__init__(
            endog, treatment, blocks, clusters=clusters, sizes=sizes, **options
        )

    def _check(self, experiment: Experiment) -> None:
        if experiment.cluster_name is None:
            raise FormulaError(
                "ClusterPairsModel needs a cluster() term, as in "
                "'y ~ treated + block(pair) + cluster(school)'. If individuals were "
                "randomized, use MatchedTuplesModel."
            )
        if len(experiment.arms) != 2:
            raise DesignError(
                "ClusterPairsModel needs two arms, not "
                f"{first_few(experiment.arms.labels)}. Use MatchedTuplesModel with the "
                "same formula."
            )
