"""Design and analysis of matched experiments, with exact standard errors."""

from mtdesign import datasets
from mtdesign._version import __version__
from mtdesign.errors import (
    DataError,
    DesignError,
    FormulaError,
    MtdesignError,
    MtdesignWarning,
)
from mtdesign.models.cluster_pairs import ClusterPairsModel
from mtdesign.models.factorial import FactorialBlocked
from mtdesign.models.stratified import StratifiedModel
from mtdesign.models.tuples import MatchedTuplesModel
from mtdesign.results.pooling import PooledResults
from mtdesign.results.randomization import RandomizationResult
from mtdesign.results.results import ExperimentResults

__all__ = [
    "ClusterPairsModel",
    "DataError",
    "DesignError",
    "ExperimentResults",
    "FactorialBlocked",
    "FormulaError",
    "MatchedTuplesModel",
    "MtdesignError",
    "MtdesignWarning",
    "PooledResults",
    "RandomizationResult",
    "StratifiedModel",
    "__version__",
    "datasets",
]
