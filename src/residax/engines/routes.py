"""Turn ways of making a `Fit` into routes for the chunked runner."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

from jaxtyping import PyTree

from residax.runtime.running.chunks import Route
from residax.runtime.running.programs import Bound, Function, keep_order, once

Statistic = Callable[[Any], Any]  # of a Fit or a GLMFit
# A function that makes a fit and says whether to trust it, and the `entries` of its route.
Shortcut = tuple[Callable[..., Any], int | None]


def read_function(function: Any, name: str) -> Callable[..., Any]:
    if not callable(function):
        raise TypeError(f"`{name}` must be a function, such as `lambda fit: fit.coef`; got {type(function).__name__}.")
    return function


def routes(
    statistic: Statistic,
    general: Callable[..., Any],
    *shortcuts: Shortcut,
    static: tuple[Hashable, ...] = (),
) -> list[Route]:
    """The shortcuts in turn, and then the general way.

    Each is called as `make(shared, own, *static)`. Their traces are kept, and the statistic's never is.
    """
    statistic = read_function(statistic, "statistic")
    quick = [Route(functools.partial(_attempted, Bound(make, static), statistic), True, n) for make, n in shortcuts]
    return [*quick, Route(functools.partial(_fitted, Bound(general, static), statistic))]


def _fitted(make: Function, statistic: Statistic, shared: PyTree, own: PyTree) -> Any:
    return keep_order(statistic(once(make, shared, own)))


def _attempted(make: Function, statistic: Statistic, shared: PyTree, own: PyTree) -> Any:
    fit, trusted = once(make, shared, own)
    return keep_order(statistic(fit)), trusted
