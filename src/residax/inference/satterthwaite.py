"""CR2: the cluster-robust covariance that is unbiased for independent errors, and its degrees of freedom.

A contrast's variance is the sum over groups of (u_g' e_g)^2, with u its whitened pulls. So it is a quadratic form in
the errors, whose moments follow from P_gh = u_g' (I - H)_gh u_h.

References: Bell and McCaffrey (2002), Survey Methodology 28; Pustejovsky and Tipton (2018), Journal of Business and
Economic Statistics 36.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from residax.core.clusters import Cells, Groups, width_of
from residax.core.generalized import AnyFit, absorbed_factors
from residax.core.model import Fit
from residax.core.shapes import Count, Flag, Scalar
from residax.core.whitening import whitened
from residax.inference.clustered import MOST_WORK, of_groups, with_variance
from residax.inference.sandwich import Covariance, Terms, directions_of
from residax.numerics.control import rarely
from residax.numerics.guards import norm, only, positive, sum_squares
from residax.numerics.internals import is_tracer
from residax.numerics.roots import MOST_SOLVES

_MOST_ENTRIES = 2**28  # of the smaller absorbed factors' dummies
_ENTRIES_AT_ONCE = 2**20


class BiasReduced(Covariance):
    takes, has_own_df = "groups", True

    def check(self, fit: AnyFit) -> None:
        (groups,), n, p, d = self.groups, fit.y.shape[-1], fit.coef.shape[-1], width_of(fit)
        solves = groups.large * d**3 + sum(number * size**2 * (size + p) for size, number in groups.classes)
        work = n * d * d + MOST_SOLVES * solves // 8 + p * groups.size * d * min(groups.size, d) // 4
        if_split = 2 * MOST_SOLVES * n * d * d * bool(groups.large) + 8 * p * groups.size * n
        if n * (d - p) > _MOST_ENTRIES or work > MOST_WORK or (work + if_split > MOST_WORK and _splits(fit, groups)):
            raise ValueError(
                f'"CR2" would take too long for {n:,} rows in {groups.size:,} groups, with {d:,} columns and levels '
                'of the smaller absorbed factors. Use "CR1" errors, and `wild_test` if the groups are few.'
            )

    def terms(self, fit: Fit, contrasts: Array | None) -> Terms:
        (groups,), directions, Q, cells = self.groups, directions_of(fit, contrasts), fit._span.basis.T, None
        pulls = Q @ directions.T
        if absorbed := fit._span.absorbed:
            Q = (
                jnp.concatenate([Q, absorbed.basis(absorbed.inverse) * absorbed.root[:, None]], axis=1)
                if len(absorbed.inverse)
                else Q
            )
            cells = Cells.of(absorbed, groups)
        U = whitened(Q, jnp.pad(directions, ((0, 0), (0, Q.shape[1] - directions.shape[1]))), groups, cells)
        known = with_variance(fit, self.groups, contrasts)
        freedom = _Satterthwaite(Q, pulls, U, groups, cells, of_groups(fit, self.groups).df)
        return Terms(groups.totals(U * fit._pearson[:, None]), known, freedom)


def _splits(fit: AnyFit, groups: Groups) -> bool:
    """Whether a level of the largest absorbed factor is seen to lie in several groups. Traced labels cannot be."""
    labels = [*(factor.codes for factor in absorbed_factors(fit)[:1]), groups.codes, fit.mask]
    if len(labels) < 3 or any(is_tracer(array) or array.ndim > 1 for array in labels):
        return False
    levels, codes, rows = map(np.asarray, labels)
    return len(np.unique(levels[rows].astype(np.int64) * groups.size + codes[rows])) > len(np.unique(levels[rows]))


class _Satterthwaite(NamedTuple):
    Q: Array
    pulls: Array  # (n, k)
    U: Array  # the same, whitened
    groups: Groups
    cells: Cells | None
    most: Count  # restrictions that the groups can test together

    def of(self, combinations: Array) -> Array:
        def one(weights: Array) -> Scalar:
            length = norm(self.pulls @ weights)
            unit = weights[:, None] / positive(length)
            return only(length > 0, 2 / positive(self._variation(self.pulls @ unit, self.U @ unit)))

        return lax.map(one, jnp.where(jnp.isnan(combinations).any(axis=1, keepdims=True), 0, combinations))

    def together(self, number: Count, defined: Flag) -> tuple[Any, Array]:
        """The HTZ test: Hotelling's T^2, for the Wishart matrix that varies as much as the covariance does."""
        k = number.astype(self.U.dtype)
        wishart = k * (k + 1) / positive(self._variation(self.pulls, self.U))
        df = wishart - k + 1
        defined &= (df > 0) & (number <= self.most)
        return jnp.where(defined, df / positive(wishart), 0), only(defined, df)

    def _variation(self, pulls: Array, U: Array) -> Scalar:
        """The summed variances of the entries of the covariance: the sum of `_moments` over all pairs of groups.

        Off the diagonal, P_gh is -T_g'T_h. The sum over pairs then follows from a Gram matrix, less its diagonal. That
        would cancel for a group that holds most of a direction, so the few such groups are paired one by one.
        """
        Q, groups, G = self.Q, self.groups, self.groups.size
        T = lax.map(lambda u: groups.totals(Q * u[:, None]), U.T)
        own = lax.map(lambda pull: groups.totals(pulls * pull[:, None]), pulls.T).swapaxes(0, 1)
        heavy = lax.top_k(jnp.sum(T * T, axis=(0, 2)), min(G, 2 * Q.shape[1]))[1]
        light = jnp.ones(G, bool).at[heavy].set(False)
        pairs = self._paired(T, heavy, 1 + light)
        if len(heavy) < G:
            rest = T * light[:, None]
            gram = lax.map(lambda t: _of_gram(t.T @ rest), rest)
            pairs += gram.sum() - _moments(jnp.einsum("sga,tga->gst", rest, rest)).sum()
        if self.cells:
            pairs = rarely(self.cells.split, lambda: self._paired(T, jnp.arange(G), 1, U), pairs)
        return _moments(own).sum() + pairs

    def _paired(self, T: Array, chosen: Array, counts: Any, U: Array | None = None) -> Scalar:
        """Of each `chosen` group with every other. With `U`, also through the absorbed levels that they share."""
        groups, cells = self.groups, self.cells

        def with_others(h: Array) -> Scalar:
            P = jnp.einsum("sga,ta->gst", T, T[:, h])
            if cells and U is not None:
                scaled = U * (cells.root / jnp.sqrt(positive(cells.total)))[:, None]
                shared = cells.levels.totals(scaled * (groups.codes == h)[:, None])[cells.levels.codes]
                P += lax.map(lambda u: groups.totals(shared * u[:, None]), scaled.T).swapaxes(0, 1)
            return jnp.sum(jnp.where(jnp.arange(groups.size) == h, 0, counts * _moments(P)))

        entries = groups.size * len(T) ** 2 + (0 if U is None else U.size)
        at_once = max(
            size
            for size in range(1, len(chosen) + 1)
            if size == 1 or (not len(chosen) % size and size * entries <= _ENTRIES_AT_ONCE)
        )
        return lax.map(with_others, chosen, batch_size=at_once).sum()


def _moments(P: Array) -> Array:
    """tr(P P) + tr(P)^2, for each of (G, k, k)."""
    return jnp.sum(P * P.mT, axis=(1, 2)) + jnp.trace(P, axis1=1, axis2=2) ** 2


def _of_gram(M: Array) -> Scalar:
    return jnp.sum(M * M.mT) + sum_squares(M.ravel())
