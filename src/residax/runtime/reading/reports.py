"""A report stands for its fit. This is what the functions of a fit, which lie below the reports, may ask of one."""

import abc
from typing import Any, TypeVar

F = TypeVar("F")


class Analysis(abc.ABC):
    """A fit, with what the user has said of its rows."""

    fit: Any

    @abc.abstractmethod
    def _groups(self) -> Any:
        """As the argument `groups` takes them, or None."""

    @abc.abstractmethod
    def _errors(self) -> Any:
        """The `Covariance` of its own standard errors."""

    @abc.abstractmethod
    def _restrictions(self, hypothesis: str) -> tuple[Any, Any]:
        """The matrix and the values of equations in its names."""

    @abc.abstractmethod
    def _require_one_series(self, what: str) -> None:
        """Raise if its times contradict a function that reads the rows in turn."""


def fit_of(fit: F | Analysis) -> F:
    return fit.fit if isinstance(fit, Analysis) else fit


def hypothesis_of(fit: object, hypothesis: Any, value: Any) -> tuple[Any, Any]:
    """A report can read one in names."""
    if not (isinstance(fit, Analysis) and isinstance(hypothesis, str)):
        return hypothesis, value
    matrix, own = fit._restrictions(hypothesis)
    return matrix, own + value


def groups_of(fit: object, groups: Any, what: str) -> Any:
    """Those that were given, or else a report's own."""
    if groups is None and isinstance(fit, Analysis) and isinstance(groups := fit._groups(), dict):
        raise ValueError(f"The report has two-way clusters, and {what} takes one set of labels. Pass one as `groups`.")
    return groups
