"""The errors and warnings that mtdesign raises."""


class MtdesignError(ValueError):
    """Base class of every error that mtdesign raises for bad input."""


class FormulaError(MtdesignError):
    """A formula or an expression cannot be understood, or cannot mean what it says."""


class OptionError(FormulaError):
    """An option has a value that is not allowed, or conflicts with another option.

    It is a `FormulaError` too, so that either name catches it.

    Examples
    --------
    >>> import mtdesign as mt
    >>> try:
    ...     mt.solve_power(n_blocks=50, power=0.8, alpha=5)
    ... except mt.OptionError:
    ...     print("alpha is a probability")
    alpha is a probability
    """


class DataError(MtdesignError):
    """A column holds values that cannot be used as they are."""


class DesignError(MtdesignError):
    """The blocks and arms do not support the design or analysis asked for."""


# An error's first base class names its cause. These have a second, by which programs
# written for release 0.2.0 catch them.


class OptionDataError(OptionError, DataError):
    """A bad option, which a handler of `DataError` catches too."""


class OptionDesignError(OptionError, DesignError):
    """A bad option, which a handler of `DesignError` catches too."""


class DataDesignError(DataError, DesignError):
    """Values that cannot be used, which a handler of `DesignError` catches too."""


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
