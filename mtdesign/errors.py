"""The errors and warnings that mtdesign raises."""


class MtdesignError(ValueError):
    """Base class of every error that mtdesign raises for bad input."""


class FormulaError(MtdesignError):
    """The formula, or an option beside it, cannot be understood."""


class DataError(MtdesignError):
    """A column holds values that cannot be used as they are."""


class DesignError(MtdesignError):
    """The blocks and arms do not support the design or analysis asked for."""


class MtdesignWarning(UserWarning):
    """A result was computed, but something about it needs the user's attention."""
