"""The kinds of covariance by name, and the one place where a user's choice of them is read."""

import dataclasses
from typing import Any, cast

import numpy as np

from residax.core.generalized import AnyFit
from residax.core.shapes import AnySquare, Square
from residax.inference.casewise import Heteroscedastic, NeweyWest
from residax.inference.clustered import Clustered, Jackknife
from residax.inference.sandwich import Covariance
from residax.inference.satterthwaite import BiasReduced
from residax.runtime.kernel import kernel
from residax.runtime.reading.arguments import Numbers, Sizes, choose, whole
from residax.runtime.reading.groups import Clustering
from residax.runtime.reading.reports import Analysis, fit_of

KINDS: dict[str, type[Covariance]] = {
    "classical": Covariance,
    **dict.fromkeys(("HC0", "HC1", "HC2", "HC3", "HC4"), Heteroscedastic),
    "CR0": Clustered,
    "CR1": Clustered,
    "CR2": BiasReduced,
    "CR3": Jackknife,
    "HAC": NeweyWest,
}


def kind_of(name: str | None, argument: str = "covariance") -> type[Covariance]:
    return Covariance if name is None else KINDS[choose(name, argument, tuple(KINDS))]


def read_covariance(
    name: str | None, groups: Any = None, lags: int | None = None, argument: str = "covariance"
) -> Covariance:
    """Raises unless they go together."""
    kind, got = kind_of(name, argument), f"got {argument}={name!r}"
    if (groups is None) == (kind.takes == "groups"):
        raise ValueError(f'`groups` and {argument}="CR0" to "CR3" go together; {got}. With few groups, use "CR2".')
    if (lags is None) == (kind.takes == "lags"):
        raise ValueError(f'`lags` and {argument}="HAC" go together; {got}. Reports take the cube root of n.')
    return kind(None if kind is Covariance else name, groups, lags)


def errors_for(
    fit: object, name: str | None, groups: Any, lags: int | None, argument: str = "covariance"
) -> Covariance:
    """`read_covariance`, where a report fills in what is not given."""
    if isinstance(fit, Analysis) and name is None and groups is None and lags is None:
        return cast(Covariance, fit._errors())
    if isinstance(fit, Analysis) and (takes := kind_of(name, argument).takes):
        if takes == "lags":
            fit._require_one_series(f'{argument}="{name}"')
        groups = fit._groups() if takes == "groups" and groups is None else groups
    return read_covariance(name, groups, lags, argument)


def require_ways(name: str | None, ways: int) -> None:
    if (kind := kind_of(name)).takes == "groups" and ways > kind.ways:
        raise ValueError(f'Two-way clusters take covariance="CR1" or "CR0". "{name}" is for one set of labels.')


_GROUPS = Clustering("n", ways=2)


@dataclasses.dataclass(frozen=True)
class Errors(Numbers):
    """Describes a kernel's `Covariance`, and checks what that takes against the fit."""

    axes: str = "n"

    def dtype(self, working: np.dtype) -> None:
        return None

    def parts(self, value: Covariance, name: str) -> dict[str, Any]:
        return {} if value.groups is None else _GROUPS.parts(value.groups, "groups")

    def batch_of(self, array: Covariance) -> tuple[int, ...]:
        return _GROUPS.batch_of(array.groups) if array.groups else ()

    def check(self, array: Covariance, name: str, fit: Any) -> None:
        _GROUPS.check(array.groups or (), "groups", fit)
        array.check(fit)

    def read(self, value: Covariance, name: str, sizes: Sizes, batch: tuple[int, ...]) -> Covariance:
        groups = None if value.groups is None else _GROUPS.read(value.groups, "groups", sizes, batch)
        require_ways(value.name, len(groups or ()))
        lags = None if value.lags is None else whole(value.lags, "lags", 0, sizes["n"][0] - 1)
        return value.replace(groups=groups, lags=lags)


def robust_covariance(
    fit: AnyFit | Analysis,
    kind: str | None = None,
    *,
    covariance: str | None = None,
    groups: Any = None,
    lags: int | None = None,
) -> AnySquare:
    """(p, p) a sandwich covariance of the coefficients. `coefficient_table` turns it into tests and intervals.

    It is NaN for dropped columns and in a perfect fit. The data say nothing of the variance of a coefficient that
    rests on one group, or on a case of leverage 1, so that is NaN too, except under "HC0" and "HC1".
    So is a variance that comes out negative, as a two-way one can, or that is only rounding error; and
    under Firth's penalty, that of a coefficient which rests on separated cases.
    For a GLM, the deletions of "HC3" and "CR3" are one Newton step each.

    Args:
        kind: another name for `covariance`.
        covariance: by default "HC3". "HC0" to "HC4" are heteroscedasticity-robust (R: `sandwich::vcovHC`).
            "CR0" to "CR3" are cluster-robust, and allow for any dependence within `groups` (`vcovCL`). "CR1" is Stata's
            for least squares; a GLM gets the same factor, as from `vcovCL(type = "HC1")`, where Stata has only
            G / (G - 1). "CR2" is Bell and McCaffrey's (`clubSandwich::vcovCR`, on the rows times sqrt(weights)), whose
            tests have their own df and suit few or unequal groups. "CR3" deletes each group in turn, and is the
            largest. "HAC" is Newey and West's, for autocorrelated rows (`NeweyWest(prewhite = FALSE)`).
        groups: (n) a label for each row: numbers, text or categories. A missing label in a row in use is an error.
            A dict of two sets of labels gives two-way "CR0" or "CR1". A group that the model fits exactly does not
            count. As in fixest, "CR1" counts absorbed effects that are nested in the groups as one coefficient.
        lags: how many rows apart errors may be correlated. Rows not in use are closed up, as if deleted.

    >>> np.sqrt(np.diag(rx.robust_covariance(savings))).round(3)
    array([8.240e+00, 1.590e-01, 1.249e+00, 1.000e-03, 2.570e-01])
    """
    if None not in (kind, covariance) and kind != covariance:
        raise TypeError(
            f"`kind` is another name for `covariance`, so pass one of them; got {kind!r} and {covariance!r}."
        )
    argument, name = ("covariance", covariance) if kind is None else ("kind", kind)
    has_its_own = isinstance(fit, Analysis) and fit._errors().name
    return matrix_under(
        fit_of(fit), errors_for(fit, "HC3" if name is None and not has_its_own else name, groups, lags, argument)
    )


@kernel(covariance=Errors())
def matrix_under(fit: AnyFit, covariance: Covariance) -> Square:
    return covariance.of(fit).matrix
