"""Results without the data that they came from."""

from types import SimpleNamespace

from mtdesign.inference.fieller import Fieller
from mtdesign.inference.joint_tests import JointBasis
from mtdesign.reporting.render import TextSummary, effects_table
from mtdesign.results.effects import Effects

_MODEL_FACTS = ("formula", "endog_names", "exog_names")
_AGGREGATES = ("n_blocks", "arm_means", "losses", "pilot_weight")


class SavedResults(Effects):
    """What ``save(remove_data=True)`` stores: the effects, their tests and summary."""

    def __init__(self, source: Effects) -> None:
        model = SimpleNamespace(
            **{n: getattr(source.model, n, None) for n in _MODEL_FACTS}
        )
        super().__init__(
            model,
            source.cov_type,
            source._names,
            source._estimates,
            source._covariance,
            source.df_resid,
            source.nobs,
        )
        self._stored = source._basis, source._variance_df, source.summary()
        self._stored_fieller = source._fieller
        for name in _AGGREGATES:
            if hasattr(source, name):
                setattr(self, name, getattr(source, name))

    @property
    def _basis(self) -> JointBasis | None:
        return self._stored[0]

    @property
    def _fieller(self) -> Fieller | None:
        return self._stored_fieller

    @property
    def _variance_df(self) -> float:
        return self._stored[1]

    def summary(self, alpha: float = 0.05) -> TextSummary:
        """Return the stored report, with intervals of coverage 1 - `alpha`."""
        table = effects_table(self.summary_frame(alpha), alpha, self.use_t)
        return self._stored[2].with_first_table(table)
