"""The errors and warnings of km2s."""

import math


class Km2sError(Exception):
    """Base of every error that km2s raises. As text it is its finding and then its remedy.

    Attributes
    ----------
    finding, remedy : str
        What is wrong, and what to do about it, as in a `Caveat`. The remedy may be empty.
    where : str
        The subgroup in which it arose, if any.

    Examples
    --------
    >>> print(DataError("The time is missing in 3 rows.", "Fill them in."))
    The time is missing in 3 rows. Fill them in.
    """

    def __init__(self, finding: object = "", *remedy: object, where: str = "") -> None:
        self.finding, self.remedy, self.where = str(finding), " ".join(map(str, remedy)), where
        place = f"Where {where}: " if where else ""
        super().__init__(f"{place}{self.finding} {self.remedy}".rstrip())


class DataError(Km2sError, ValueError):
    """The data, or an argument, cannot be used as given."""


class IdentificationError(Km2sError):
    """The sample does not identify what was asked for.

    In a bootstrap replicate this error is counted as a failed replicate. So is a division by zero
    in a function of numbers alone, such as a contrast, and nothing else is.

    Attributes
    ----------
    horizon : float
        If a time past the end of follow-up was asked for, that end. Otherwise it is infinite.
    """

    horizon = math.inf


class PluginError(Km2sError, TypeError):
    """A piece does not fit: a wrong type or shape, or a derivative that is missing."""


class Km2sWarning(UserWarning):
    """Base of every warning that km2s gives."""


class IdentificationWarning(Km2sWarning):
    """Part of the result is not identified, or only weakly."""


class OverlapWarning(Km2sWarning):
    """Some rows have few counterparts, so that large weights stand in for them."""
