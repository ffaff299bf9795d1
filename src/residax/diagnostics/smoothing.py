"""Local linear regression, and the marginal model curves that are drawn with it."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from residax.core.extension import fitted_with_ties
from residax.core.fitting import as_data, read_rows
from residax.core.model import Fit, used
from residax.core.records import Record
from residax.core.shapes import AnyArray, AnyCaseFlags, AnyPerCase, AnyScalar, CaseFlags, PerCase, Scalar
from residax.models.estimators import Needs
from residax.numerics.guards import count, only, positive, sqrt, tolerances
from residax.numerics.ordering import sort
from residax.runtime.kernel import kernel
from residax.runtime.reading.arguments import Flags, Numbers, Share

_GRID_POINTS = 100
_ENTRIES_AT_ONCE = 2**16


class Curve(Record):
    """A smooth curve through the points (`x`, `y`)."""

    x: AnyArray
    y: AnyArray


@kernel(
    x=Numbers("n"), y=Numbers("n"), at=Numbers("m"), span=Share(one_allowed=True), weights=Numbers("n"), mask=Flags("n")
)
def loess(
    x: AnyPerCase,
    y: AnyPerCase,
    at: Float[AnyArray, " m"] | None = None,
    *,
    span: AnyScalar | float = 2 / 3,
    weights: AnyPerCase | None = None,
    mask: AnyCaseFlags | None = None,
) -> Curve:
    """Local linear regression with tricube weights. R: `loess(degree = 1, surface = "direct")`.

    `weights`, `mask` and missing values are as in `fit`. Where all the neighbours have the same x, the curve is their
    mean; where there is none, it is NaN. Time grows as n m.

    Args:
        at: (m) where to evaluate the curve. By default, 100 even steps over the range of `x`.
        span: the share of the cases in each neighbourhood.

    >>> rx.loess(np.arange(9), np.arange(9) * 2, at=[0.5, 4]).y.round(6)
    array([1., 8.])
    """
    data = read_rows(as_data(x[:, None], y, weights, mask, None))
    at = _grid(x, data.mask) if at is None else at
    return Curve(at, _smooth(x, y[:, None], data.weights, data.mask, at, jnp.asarray(span))[0][:, 0])


@kernel(x=Numbers("n"), y=Numbers("n"), weights=Numbers("n"), mask=Flags("n"))
def loess_with_errors(x: PerCase, y: PerCase, weights: PerCase, mask: CaseFlags) -> tuple[Curve, Array]:
    """The default `loess`, and its standard error at each point, from the spread about that point's own line."""
    data = read_rows(as_data(x[:, None], y, weights, mask, None))
    at = _grid(x, data.mask)
    curves, errors = _smooth(x, y[:, None], data.weights, data.mask, at, jnp.asarray(2 / 3))
    return Curve(at, curves[:, 0]), errors[:, 0]


def _grid(x: PerCase, mask: CaseFlags) -> Array:
    low, high = jnp.min(jnp.where(mask, x, jnp.inf)), jnp.max(jnp.where(mask, x, -jnp.inf))
    low, high = jnp.where(mask.any(), jnp.stack([low, high]), 0)
    # Unlike `linspace`, this stays exactly on a constant x.
    inner = low + (high - low) * (jnp.arange(_GRID_POINTS - 1, dtype=x.dtype) / (_GRID_POINTS - 1))
    return only(mask.any(), jnp.append(inner, high))


def _smooth(x: PerCase, Y: Array, weights: PerCase, mask: CaseFlags, at: Array, span: Scalar) -> tuple[Array, Array]:
    """(m, k) each column of `Y`, smoothed; and the standard errors."""
    n, index = count(mask), jnp.arange(len(x))
    size = jnp.clip(jnp.floor(n * span + 1e-5).astype(n.dtype), 1, n)
    ascending = jnp.where(index < n, sort(only(mask, x)), 0)
    # The nearest `size` points are a run of the sorted ones, so the radius is the best over all such runs.
    ends, runs = jnp.roll(ascending, 1 - size), index + size <= n
    x, weights, Y = jnp.where(mask, x, 0), jnp.where(mask, weights, 0), jnp.where(mask, Y.T, 0)

    def local_fit(point: Scalar) -> tuple[Array, Array]:
        radius = jnp.min(jnp.where(runs, jnp.maximum(point - ascending, ends - point), jnp.finfo(x.dtype).max))
        offset = (x - point) / positive(radius)
        tricube = (1 - jnp.minimum(jnp.abs(offset), 1) ** 3) ** 3
        near = jnp.where(mask, jnp.where(jnp.abs(x - point) < radius, tricube, x == point), 0)
        w = weights * near
        total = lax.optimization_barrier(w.sum())  # as one CUDA kernel, all these sums take minutes to compile
        w, offset = w / positive(total), jnp.where(w > 0, offset, 0)
        centre = w @ offset
        spread = w @ (offset - centre) ** 2
        sloped = spread > tolerances(x).noise * centre**2
        tilt = jnp.where(sloped, centre / positive(spread), 0)
        shares = w * (1 - tilt * (offset - centre))
        slopes = jnp.where(sloped, Y @ (w * (offset - centre)) / positive(spread), 0)
        squares = (Y - (Y @ w)[:, None] - slopes[:, None] * (offset - centre)) ** 2 @ w * total
        df = near.sum() - near @ (w * (1 + jnp.where(sloped, (offset - centre) ** 2 / positive(spread), 0)))
        errors = sqrt(squares / positive(df) * (shares**2 @ (1 / positive(weights))))
        return only(total > 0, Y @ shares), only(df > 0.5, errors)

    finite, at_once = jnp.isfinite(at), _divisor(len(at), _ENTRIES_AT_ONCE // len(x))
    curves, errors = lax.map(local_fit, jnp.where(finite, at, 0), batch_size=at_once)
    return only(finite[:, None], curves), only(finite[:, None], errors)


def _divisor(total: int, most: int) -> int:
    """The largest batch that leaves no remainder, which would be compiled separately."""
    return next(size for size in range(max(1, min(total, most)), 0, -1) if total % size == 0)


class MarginalModel(Record):
    """Smooths along `u`, each at 100 points. If the model is right, the model's curves follow the data's."""

    u: AnyArray
    data_mean: AnyArray
    model_mean: AnyArray
    data_sd: AnyArray
    model_sd: AnyArray


@kernel(Needs(linear="`binned_residuals`"), u=Numbers("n"), span=Share(one_allowed=True))
def marginal_model(fit: Fit, u: AnyPerCase | None = None, *, span: AnyScalar | float = 2 / 3) -> MarginalModel:
    """The same `loess` of the response and of the fitted values against `u`, by default the fitted values.

    The data's SD is the smoothed squared deviation from its curve. The model's adds sigma^2 / w to that of the fitted
    values. Rows where `u` is NaN are left out of the smooths. R: `car::marginalModelPlot(sd = TRUE)`.

    Reference: Cook and Weisberg (1997), Journal of the American Statistical Association 92.
    """
    u, span = fitted_with_ties(fit) if u is None else u, jnp.asarray(span)
    mask = read_rows(as_data(u[:, None], fit.y, fit.weights, fit.mask, None)).mask
    u, both, at = jnp.where(mask, u, 0), used(fit, jnp.stack([fit.y, fit.fitted], axis=1)), _grid(u, mask)
    means = _smooth(u, both, fit.weights, mask, at, span)[0]

    # Each case's own mean is interpolated, where smoothing at every case would take n^2 time.
    place = jnp.clip(jnp.nan_to_num((u - at[0]) / positive(at[1] - at[0])), 0, len(at) - 1)
    left = jnp.minimum(jnp.floor(place).astype(jnp.int32), len(at) - 2)
    known, part = jnp.nan_to_num(means), (place - left)[:, None]
    deviations = both - known[left] * (1 - part) - known[left + 1] * part
    squares = jnp.where(jnp.abs(deviations) > 4 * tolerances(u).noise * jnp.abs(both), deviations, 0) ** 2
    noise = fit._sse / positive(fit.df_resid) / positive(used(fit, fit.weights))
    variances = _smooth(u, squares.at[:, 1].add(noise), fit.weights, mask, at, span)[0]
    sd = only((variances >= 0) & (fit.df_resid > 0), sqrt(variances))
    return MarginalModel(at, means[:, 0], means[:, 1], sd[:, 0], sd[:, 1])
