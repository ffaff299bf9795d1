"""Fits that reuse one factorisation, so that a chunk of models becomes a few large matrix products.

Each returns a `Fit` and whether to trust it. A shortcut handles the ordinary model only. Anything delicate (lost rank,
a new leverage near 1, a near-perfect fit, bad conditioning) is not trusted, and the engine refits it from its own data.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from residax.core.deletion import downdate, none_cancels
from residax.core.fitting import data_of
from residax.core.model import Data, Fit, Solution, assemble, root_weights, used, weighted
from residax.core.projection import Regression, regress
from residax.core.reweighting import sweep_weighted
from residax.core.shapes import ColumnFlags, Flag, PerCase, Scalar, Square
from residax.core.span import Span, orthonormalize
from residax.core.totals import Totalled, append, downdated, respond
from residax.numerics.guards import norm, positive, sum_squares, tolerances
from residax.numerics.ordering import tally

_MAX_PAIR_ENTRIES = 4_000_000

Attempt = tuple[Fit, Flag]


class Base(NamedTuple):
    """The fit that the models share, and what each would otherwise work out from it."""

    fit: Fit
    roots: PerCase  # of its weights
    response: Regression  # as its span splits them
    constant: Regression
    coordinates: Square  # of the weighted columns in the basis: R
    exact: ColumnFlags  # the columns that their coordinates reproduce to rounding
    pairs: Array | None  # the products of each two basis vectors, if they are few enough to keep

    @staticmethod
    def of(fit: Fit) -> "Base":
        basis, Z = fit._span.basis, weighted(fit, jnp.where(data_of(fit).columns, fit.X, 0))
        coordinates = basis @ Z
        coordinates += basis @ (Z - basis.T @ coordinates)
        exact = data_of(fit).columns & (norm(Z - basis.T @ coordinates) <= 4 * tolerances(Z).noise * norm(Z))
        left, right = np.triu_indices(len(basis))
        pairs = basis[left] * basis[right] if len(left) * len(Z) <= _MAX_PAIR_ENTRIES else None
        fitted = fit._effects @ basis + fit._span.fixed.split(weighted(fit, fit.y))[0]
        response = Regression(fit._effects, fitted, fit._pearson)
        roots = root_weights(fit)
        return Base(fit, roots, response, fit._span.regress(roots), coordinates, exact, pairs)

    def gram(self, weights: PerCase) -> Square:
        """Q' diag(weights) Q."""
        basis = self.fit._span.basis
        if self.pairs is None:
            return (basis * weights) @ basis.T
        place = np.zeros((len(basis),) * 2, np.int32)
        place[np.triu_indices(len(basis))] = np.arange(len(self.pairs))
        return (weights @ self.pairs.T)[np.maximum(place, place.T)]

    def leverage(self, rotation: Square) -> PerCase:
        """The squared length of each row of Q rotation'."""
        if self.pairs is None:
            return sum_squares(rotation @ self.fit._span.basis)
        left, right = np.triu_indices(len(rotation))
        return ((rotation.T @ rotation)[left, right] * (2 - (left == right)).astype(rotation.dtype)) @ self.pairs


def _projection(base: Fit, split: Regression) -> Array:
    """A vector as long as the projection. Its coordinates are the cheaper one, but leave out absorbed effects."""
    return split.fitted if base._span.absorbed else split.effects


class _Draft(NamedTuple):
    """A fit before its deletions are checked."""

    span: Span
    leverage: PerCase
    response: Regression
    constant: Regression
    sound: Flag


def _attempt(base: Fit, data: Data, draft: _Draft) -> Attempt:
    return _checked(base, data, draft, downdated(draft.response.residuals, draft.leverage))


def _checked(base: Fit, data: Data, draft: _Draft, totalled: Totalled, least_slack: Scalar | None = None) -> Attempt:
    """`least_slack` may leave out the cases whose leverage is known to be exactly 1, and their residual exactly 0."""
    sse, totals = totalled
    solution = Solution.of(draft.span, draft.leverage, draft.response, draft.constant)
    deletion = downdate(draft.leverage, draft.response.residuals, sse)
    sound = draft.sound & base._span.converged
    sound &= base._span.is_clear_of_rounding(sse, _projection(base, draft.response))
    sound &= none_cancels(totals.least_slack if least_slack is None else least_slack, totals.least_left, sse)
    return assemble(data, solution._replace(sse=sse, deletion=deletion, totals=totals)), sound


def _split(base: Base, values: PerCase) -> tuple[Regression, Totalled]:
    """Project a vector of raw values, leaving exactly nothing at leverage 1."""
    span, leverage = base.fit._span, base.fit._leverage
    if not span.absorbed:
        return respond(values, base.roots, span.basis, leverage)
    values = weighted(base.fit, values)
    split, totalled = respond(span.absorbed.residuals(values), jnp.ones_like(values), span.basis, leverage)
    return split._replace(fitted=values - split.residuals), totalled


def _draft(base: Base) -> _Draft:
    return _Draft(base.fit._span, base.fit._leverage, base.response, base.constant, base.fit.nobs > 0)


def with_response(base: Base, y: PerCase) -> Attempt:
    """The same rows and design under another response: one projection."""
    (response, (sse, totals)), design = _split(base, y), base.fit._totals
    slacks = {"least_slack": design.least_slack, "least_positive_slack": design.least_positive_slack}
    totalled = Totalled(sse, totals.replace(most_leverage=design.most_leverage, **slacks))
    data, draft = data_of(base.fit)._replace(y=y), _draft(base)._replace(response=response)
    return _checked(base.fit, data, draft, totalled, design.least_positive_slack)


def with_candidate(base: Base, candidate: PerCase) -> Attempt:
    """The design with one more column."""
    (split, (left, _)), design = _split(base, candidate), base.fit._totals
    # The design's cases of leverage 1 are left out, so that the least slack shows whether there is a new one.
    counted = jnp.where(base.fit._slack > 0, base.fit._leverage, 0)
    draft, (sse, others) = _appended(base.fit, _draft(base), split, left, counted)
    totals = others.replace(
        most_leverage=jnp.maximum(others.most_leverage, design.most_leverage),
        least_slack=jnp.minimum(others.least_slack, design.least_slack),
    )
    return _checked(base.fit, data_of(base.fit).widened(candidate), draft, Totalled(sse, totals), others.least_slack)


def with_gappy_candidate(base: Base, candidate: PerCase) -> Attempt:
    """The design with one more column, and without the rows where that is missing."""
    data, missing = data_of(base.fit), base.fit.mask & jnp.isnan(candidate)
    data = data._replace(mask=data.mask & ~missing, missing=data.missing | missing.any())
    present = data.mask.astype(candidate.dtype)
    draft, split = _reweighted(base, data.y, present, lambda values, _: values * present)
    column = split(weighted(data, candidate), False)
    appended = _appended(base.fit, draft, column, sum_squares(column.residuals), draft.leverage)
    return _checked(base.fit, data.widened(candidate), *appended)


def _appended(base: Fit, draft: _Draft, split: Regression, left: Scalar, counted: PerCase) -> tuple[_Draft, Totalled]:
    """A rank-one update, given how the draft's span splits the new column, and the sum of squares that is `left`.

    The totals start from the `counted` leverages.
    """
    old, length = draft.span, jnp.sqrt(positive(left))
    new = split.residuals * (1 / length)
    last_column = jnp.append(-old.inverse @ split.effects, 1) / length
    span = old.replace(
        basis=jnp.concatenate([old.basis, new[None]]),
        inverse=jnp.concatenate([jnp.pad(old.inverse, ((0, 1), (0, 0))), last_column[:, None]], axis=1),
        norms=jnp.append(old.norms, jnp.sqrt(left + sum_squares(_projection(base, split)))),
        kept=jnp.append(old.kept, True),
        estimable=jnp.append(old.estimable, True),
    )

    def update(before: Regression, effect: Scalar) -> Regression:
        residuals = before.residuals - effect * new
        return Regression(jnp.append(before.effects, effect), before.fitted + effect * new, residuals)

    sound = draft.sound & base._span.is_clear_of_rounding(left, _projection(base, split))
    effect, totalled = append(split.residuals, 1 / length, draft.response.residuals, counted)
    constant = update(draft.constant, jnp.sum(new * draft.constant.residuals))
    return _Draft(span, draft.leverage + new**2, update(draft.response, effect), constant, sound), totalled


def with_columns(base: Base, columns: ColumnFlags) -> Attempt:
    """Some of the columns: the factorisation of p by p coordinates in place of n by p data."""
    full, R = base.fit._span, base.coordinates
    floor = jnp.where(columns, 0, jnp.inf).astype(R.dtype)
    small = orthonormalize(jnp.where(columns, R, 0), floor)
    span = small.replace(basis=small.basis @ full.basis)

    def restrict(whole: Regression) -> Regression:
        effects, retained, dropped = small.regress(whole.effects, refine=False)
        return Regression(effects, retained @ full.basis, whole.residuals + dropped @ full.basis)

    response, constant = restrict(base.response), restrict(base.constant)
    faithful = jnp.all((small.kept == columns) & (base.exact | ~columns))
    sound = faithful & small.converged & (small.condition * tolerances(floor).cancellation < 1)
    # The residuals start from the full model's, so they carry the rounding error of its effects.
    sound &= full.is_clear_of_rounding(sum_squares(response.residuals), base.fit._effects)
    data = data_of(base.fit)._replace(columns=columns)
    return _attempt(base.fit, data, _Draft(span, base.leverage(small.basis), response, constant, sound))


def with_weights(base: Base, data: Data) -> Attempt:
    """The same design with a response, weights and rows of its own. The rows are among those of the base."""
    scale = root_weights(data) / positive(base.roots)
    draft, _ = _reweighted(base, used(data, data.y), scale**2, lambda values, power: values * scale**power)
    return _attempt(base.fit, data, draft)


def with_rows(base: Base, rows: Array) -> Attempt:
    """A resample of the rows, which is the base with each row weighted by its count."""
    counts = tally(rows).astype(base.fit.y.dtype)

    def gather(values: Array, _: int) -> Array:
        return values.at[..., rows].get(mode="promise_in_bounds")

    data = data_of(base.fit)._replace(X=base.fit.X[rows], y=base.fit.y[rows], weights=base.fit.weights[rows])
    return _attempt(base.fit, data, _reweighted(base, base.fit.y, counts, gather)[0])


def _reweighted(
    base: Base, y: PerCase, weights: PerCase, own: Callable[[Array, int], Array]
) -> tuple[_Draft, Callable[[PerCase, bool], Regression]]:
    """The draft, and a function that splits another vector of the base's weighted rows.

    `own` takes values of some degree in those rows to the model's rows.
    """
    full, gram = base.fit._span, base.gram(weights)
    swept = sweep_weighted(gram)
    rotation = swept.inverse.T
    norms = jnp.sqrt(jnp.sum(base.coordinates * (gram @ base.coordinates), axis=0))
    span = full.replace(basis=own(rotation @ full.basis, 1), inverse=full.inverse @ swept.inverse, norms=norms)

    def project(v: PerCase) -> tuple[Array, Array]:
        effects = rotation @ full.regress(v * weights, refine=False).effects
        return effects, (effects @ rotation) @ full.basis

    def split(v: PerCase, refine: bool) -> Regression:
        effects, fitted, residuals = regress(project, v, refine=refine)
        return Regression(effects, own(fitted, 1), own(residuals, 1))

    response, constant = split(weighted(base.fit, y), False), split(base.roots, True)
    sound = swept.accurate & jnp.all(swept.kept == full.kept) & (base.fit.nobs > 0)
    return _Draft(span, own(base.leverage(rotation), 2), response, constant, sound), split
