"""The quasi-likelihood test of counts. One theta serves all the models, and each one's deviance says what is left.

Reference: Lund, Nettleton, McCarthy and Smyth (2012), Statistical Applications in Genetics and Molecular Biology 11.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from residax.associations.classical import robust_pvalue
from residax.associations.moderation import Prior
from residax.core.fitting import as_data, read_rows, solve
from residax.core.model import Data, used
from residax.core.shapes import Design, PerCase, Scalar
from residax.core.span import orthonormalize
from residax.core.status import Status, as_status
from residax.models.counts import EXACT, Counts
from residax.numerics.distributions import f_log_sf
from residax.numerics.guards import argmax, count, norm, only, positive, sqrt


class Shared(NamedTuple):
    """What the models of a table of counts have in common. The tested columns come last."""

    X: Design
    offset: PerCase
    weights: PerCase
    mask: Array
    alpha: Any
    groups: Any
    basis: Any = None

    def factorised(self) -> "Shared":
        data = read_rows(as_data(self.X, self.offset, self.weights, self.mask, None))
        return self._replace(basis=orthonormalize(used(data, self.X), jnp.zeros_like(self.X[0])).basis)


def _read(shared: Shared, y: PerCase, weights: PerCase | None) -> tuple[Data, Counts]:
    weights = shared.weights if weights is None else shared.weights * weights
    checked = jnp.where(y < 0, jnp.inf, y) + jnp.abs(shared.offset)
    data = read_rows(as_data(shared.X, checked, weights, shared.mask, None))
    y, weights, offset = (used(data, values) for values in (y, weights, shared.offset))
    weights *= count(data.mask) / positive(weights.sum())  # only their ratios matter, as in least squares
    return data, Counts(shared.basis, data.columns, y, weights, offset, shared.alpha)


def _residual_df(model: Counts, eta: PerCase) -> Array:
    return count(model.live(eta)) - model.rank(model.live(eta))


def moment_alpha(shared: Shared, y: PerCase, weights: PerCase | None = None) -> Scalar:
    """The 1 / theta that the squared residuals suggest, from a fit at `shared.alpha`. NaN with no residual df."""
    _, model = _read(shared, y, weights)
    eta, settled = model.maximise(model.start())
    mean, rows, df = model.mean(eta), model.live(eta), _residual_df(model, eta)
    squares = model.weights * (model.y - mean) ** 2 * count(rows) / positive(df)
    precision = jnp.where(rows, 1 / (1 + model.alpha * mean) ** 2, 0)
    return only(settled & (df > 0), precision @ (squares - mean) / positive(precision @ mean**2))


def deviances(shared: Shared, y: PerCase, weights: PerCase | None, k: int) -> dict[str, Array]:
    """What the test of the last `k` columns needs. The first four have the whole data, and then three deletions.

    To first order, one case's loss most lowers the drop in deviance, and another's that drop over what is left. The
    third has the highest rate, since a lone huge count is far beyond first order.
    """
    data, model = _read(shared, y, weights)
    columns = jnp.stack([data.columns, jnp.arange(len(data.columns)) < len(data.columns) - k])

    def pieces(weights: PerCase, starts: Array | None) -> tuple[Array, tuple[Array, ...]]:
        def one(columns: Array, start: PerCase | None) -> tuple[Array, ...]:
            own = model._replace(columns=columns, weights=weights)
            eta, settled = own.maximise(own.start() if start is None else start)
            return eta, settled, own.deviances(eta).sum(), own.rank(weights > 0)

        etas, settled, totals, ranks = jax.vmap(one)(columns, starts)
        df, drop = _residual_df(model._replace(weights=weights), etas[0]), jnp.maximum(totals[1] - totals[0], 0)
        deviance = jnp.where((df > 0) & (totals[0] > EXACT), totals[0], 0)
        return etas, (only(settled.all(), drop), ranks[0] - ranks[1], deviance, df)

    etas, whole = pieces(model.weights, None)
    own = jax.vmap(lambda columns, eta: model._replace(columns=columns).own_deviances(eta))(columns, etas)
    drops, left = whole[0] + own[0] - own[1], jnp.maximum(whole[2] - own[0], 0.1 * whole[2])
    rankings = jnp.stack([-drops, -drops / positive(left), model.y * jnp.exp(-model.offset)])
    cases = jax.vmap(argmax)(only(data.mask, rankings))
    _, deleted = jax.vmap(pieces, (0, None))(jnp.where(jnp.arange(len(y)) == cases[:, None], 0, model.weights), etas)

    mean, live = model.mean(etas[0]), model.live(etas[0])
    response, null_mean = etas[0] - model.offset + model.y / mean - 1, model.mean(etas[1])
    last = solve(data._replace(y=response, weights=model.information(mean), mask=live))
    rank, nobs = model.rank(data.mask), count(data.mask)
    flags = {
        Status.MISSING_ROWS: data.missing,
        Status.ALIASED: (rank < len(data.columns)) & (nobs > 0),
        Status.TOO_FEW_CASES: (nobs - rank < 2) & ~data.invalid,
        Status.INVALID_INPUT: data.invalid,
        Status.NOT_CONVERGED: jnp.isnan(whole[0]),
        Status.SEPARATION: last.rank < rank,
    }
    finite = count(last._span.kept[-k:]) == whole[1]
    return {
        **dict(zip(("drop", "rank", "deviance", "df"), map(jnp.append, whole, deleted), strict=True)),
        "cases": cases,
        "mean": model.y @ model.weights / positive(model.weights.sum()),
        "sign": jnp.sign((model.information(null_mean) * (model.y / null_mean - 1)) @ used(data, shared.X[:, -1])),
        "coef": only((k == 1) & finite, last.coef[-1]),
        "reach": only((k == 1) & last._span.kept[-1], norm(last._span.inverse[-1])),
        "robust_pvalue": only(finite, robust_pvalue(last, k, shared.groups)),
        "nobs": nobs,
        "status": as_status(flags),
    }


def moderated_test(found: dict[str, Array], prior: Prior, alpha: Scalar, k: int) -> dict[str, Array]:
    """From a model's `deviances`. Its deviance over its df is squeezed toward the `prior`."""
    # Counts vary at least as much as Poisson ones do, although small ones have a deviance that is below its df.
    scale = jnp.maximum(prior.squeeze(found["deviance"], found["df"]), 1 / (1 + alpha * found["mean"]))
    f = only((found["rank"] > 0) & (found["mean"] > 0), found["drop"] / positive(found["rank"]) / scale)
    tails = f_log_sf(f, found["rank"], prior.df_of(found["df"]))
    others, known = jnp.nan_to_num(jnp.exp(tails[1:]), nan=1), ~jnp.isnan(tails[0])
    return {
        "coef": found["coef"],
        "stderr": found["reach"] * sqrt(scale[0]),
        "statistic": only(known, found["sign"] * sqrt(f[0])) if k == 1 else f[0],
        "pvalue": jnp.exp(tails[0]),
        "robust_pvalue": found["robust_pvalue"],
        "deleted_pvalue": only(known, others.max()),
        "deleted_case": jnp.where(known, found["cases"][others.argmax()], -1),
        "nobs": found["nobs"],
        "status": found["status"],
        "log_pvalue": tails[0],
    }
