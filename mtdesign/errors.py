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


class AttritionWarning(MtdesignWarning):
    """Units or rows were lost, left out, or given a value that they did not have.

    Examples
    --------
    >>> import warnings
    >>> import mtdesign as mt
    >>> warnings.simplefilter("ignore", mt.AttritionWarning)
    """


class DesignWarning(MtdesignWarning):
    """The data do not look as if they were randomized as the formula says.

    Examples
    --------
    >>> import warnings
    >>> import mtdesign as mt
    >>> warnings.simplefilter("error", mt.DesignWarning)
    """


class InferenceWarning(MtdesignWarning):
    """An estimate, a standard error or a test is unreliable with these data.

    Examples
    --------
    >>> import warnings
    >>> import mtdesign as mt
    >>> warnings.simplefilter("ignore", mt.InferenceWarning)
    """
