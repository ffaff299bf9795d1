"""Turn ways of making a `Fit` into routes for the chunked runner."""

from collections.abc import Callable, Hashable
from typing import Any

from residax.core.chunks import Route
from residax.core.model import Fit
from residax.core.programs import Bound, keep_order
from residax.engines.functions import reusable

Statistic = Callable[[Fit], Any]


def routes(
    statistic: Statistic,
    general: Callable[..., Fit],
    *shortcuts: tuple[Callable[..., Any], int],
    static: tuple[Hashable, ...] = (),
) -> list[Route]:
    """The shortcuts in turn, each with the entries that it works on for one model, and then the general way.

    Each is called as `make(shared, own, *static)`.
    """
    bound = reusable(statistic, "statistic"), *static
    quick = [Route(Bound(_attempted, (make, *bound)), True, entries) for make, entries in shortcuts]
    return [*quick, Route(Bound(_fitted, (general, *bound)))]


def _fitted(shared: Any, own: Any, make: Callable[..., Fit], statistic: Statistic, *static: Any) -> Any:
    return keep_order(statistic(make(shared, own, *static)))


def _attempted(shared: Any, own: Any, make: Callable[..., Any], statistic: Statistic, *static: Any) -> Any:
    fit, trusted = make(shared, own, *static)
    return keep_order(statistic(fit)), trusted
