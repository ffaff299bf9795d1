"""What deleting each group of rows would do, in memory that grows with the data.

A large group is solved for among the d columns of the basis, and a small one among its own rows. So each takes the
square of the smaller of the two.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from residax.core.absorbed import Absorbed, Factor
from residax.core.generalized import AnyFit, absorbed_factors
from residax.core.model import Fit
from residax.core.shapes import CaseFlags, Flag, PerCase
from residax.core.span import sweep
from residax.numerics.control import rarely, repeat
from residax.numerics.guards import norm, positive, sqrt, tolerances
from residax.numerics.ordering import pair_numbers

_ENTRIES_AT_ONCE = 2**20
NARROW = 16  # columns, for which no group is worth solving among its rows


class Groups(Factor):
    """Clusters. Ranked by size, all but the largest fall into `classes`: (most rows, number of groups) for each."""

    classes: tuple[tuple[int, int], ...] = dataclasses.field(default=(), metadata={"static": True})

    @property
    def large(self) -> int:
        return self.size - sum(number for _, number in self.classes)


def width_of(fit: AnyFit) -> int:
    """The columns of the basis: the design's, and the levels of all absorbed factors but the first."""
    return int(fit.coef.shape[-1] + sum(factor.size for factor in absorbed_factors(fit)[1:]))


def size_classes(sizes: np.ndarray, width: int) -> tuple[tuple[int, int], ...]:
    """For groups of at most these `sizes`. Padding to a class's size makes no more than four times the rows."""
    rest, classes = np.sort(sizes[(sizes <= width) & (width > NARROW)])[::-1].clip(1), []
    while len(rest):
        number = len(rest) if len(rest) * rest[0] <= 4 * rest.sum() else np.count_nonzero(4 * rest > rest[0])
        classes.append((int(rest[0]), int(number)))
        rest = rest[number:]
    return tuple(classes)


def work_of(n: int, m: int, groups: Groups) -> int:
    """About how many products `deletions` takes because of m levels in the smaller absorbed factors."""
    large = n * m * m + groups.large * m**3 if groups.large else 0
    small = sum(number * size * size * (m + size) for size, number in groups.classes) // 16  # these run in vectors
    return large + small if m > NARROW else 0


def is_nested(inner: Factor, outer: Factor, rows: CaseFlags) -> Flag:
    """Whether these rows of each level of `inner` lie in one level of `outer`."""
    holder = jax.ops.segment_max(jnp.where(rows, outer.codes, -1), inner.codes, inner.size)
    return jnp.all(~rows | (holder[inner.codes] == outer.codes))


def splits_a_level(fit: Fit, groups: Factor) -> Flag:
    """Whether some level of the largest absorbed factor has rows in several groups."""
    return jnp.array([~is_nested(first, groups, fit.mask) for first in absorbed_factors(fit)[:1]], bool).any()


class Deletions(NamedTuple):
    changes: Array  # (G, p) b - b(g), in the basis
    lost: Array  # (G, k) the directions that the other groups cannot estimate
    singular: Array  # (G) they leave some coefficient open, if only an absorbed one
    errors: PerCase  # of predicting each row from the other groups


def deletions(fit: Fit, groups: Groups, directions: Array) -> Deletions:
    """`directions` (k, p) are linear functions of the coefficients, in the basis."""
    absorbed, directions = fit._span.absorbed, lax.stop_gradient(directions / positive(norm(directions, 1))[:, None])
    stretch, takes_a_level = _stretching(absorbed, groups) if absorbed else (lambda values: values, False)
    stretched = stretch(jnp.concatenate([fit._span.basis.T, fit._pearson[:, None]], axis=1))
    rows = _Rows(stretched[:, :-1], stretched[:, -1], absorbed, stretch)
    ranks, large, classes = by_size(groups)
    parts = [_among_columns(rows, large, directions)] if groups.large else []
    parts += [_among_rows(rows, members, directions) for members in classes]
    changes, lost, singular = (jnp.concatenate(field)[ranks] for field in list(zip(*parts, strict=True))[:3])
    errors = stretch(jnp.sum(jnp.stack([part.errors for part in parts]), axis=0)[:, None])[:, 0]
    return Deletions(changes, lost, singular | takes_a_level, errors)


def by_size(groups: Groups) -> tuple[Array, Factor, list[Array]]:
    """Each group's rank by size; the large groups, by rank; and the `_members` of each class of the others."""
    sizes = groups.counts(jnp.ones_like(groups.codes, bool))
    ranked = jnp.argsort(-sizes).astype(jnp.int32) if groups.classes else jnp.arange(groups.size, dtype=jnp.int32)
    ranks = jnp.zeros_like(ranked).at[ranked].set(jnp.arange(groups.size, dtype=jnp.int32))
    known = (groups.codes >= 0) & (groups.codes < groups.size)
    by_rank = Factor(jnp.where(known, ranks[groups.codes], -1), groups.size)
    return ranks, by_rank.replace(size=groups.large), _members(by_rank, sizes[ranked], groups)


class Cells(NamedTuple):
    """The rows that one group has of one level of the largest absorbed factor. Each array has an entry per row."""

    factor: Factor
    levels: Factor
    root: PerCase  # of its weight
    inside: PerCase  # the weight of its cell,
    total: PerCase  # and of its level
    whole: CaseFlags  # its cell is all of its level
    split: Flag  # some cell is not

    @staticmethod
    def of(absorbed: Absorbed, groups: Groups) -> "Cells":
        first, root, used = absorbed.factors[0], absorbed.root, absorbed.root > 0
        split = ~is_nested(first, groups, used)
        codes = rarely(split, lambda: pair_numbers(first.codes, groups.codes), first.codes)
        cells = Factor(codes, max(len(root), first.size))
        whole = cells.counts(used)[cells.codes] == first.counts(used)[first.codes]
        return Cells(cells, first, root, cells.totals(root**2)[cells.codes], absorbed.totals[first.codes], whole, split)


def _stretching(absorbed: Absorbed, groups: Groups) -> tuple[Callable[[Array], Array], Array]:
    """(I - P)^(-1/2), for P a group's block of the first factor's projection; and the groups that hold a whole level.

    A deletion also moves the means of the levels that it touches. On rows stretched in this way, it is an ordinary one.
    """
    cells, _, root, inside, total, whole, split = Cells.of(absorbed, groups)
    factors = jnp.where(whole, 0, root * (sqrt(total / positive(total - inside)) - 1) / positive(inside))

    def stretch(values: Array) -> Array:
        return rarely(
            split, lambda: values + factors[:, None] * cells.totals(root[:, None] * values)[cells.codes], values
        )

    return stretch, groups.counts((root > 0) & whole) > 0


class _Rows(NamedTuple):
    """The basis and the residuals, stretched."""

    Q: Array
    e: PerCase
    absorbed: Absorbed | None
    stretch: Callable[[Array], Array]

    @property
    def others(self) -> Absorbed | None:
        """The absorbed effects, if they add columns to the basis."""
        return self.absorbed if self.absorbed and len(self.absorbed.inverse) else None

    def columns(self, others: Absorbed, block: Array) -> Array:
        return self.stretch(others.basis(block) * others.root[:, None])


def _solve(share: Array, right: Array, directions: Array, size: Array) -> tuple[Array, Array, Flag]:
    """(I - share) x = right. Where that is singular, the other groups leave a direction free."""
    eps = tolerances(share).eps
    floor = jnp.sqrt(jnp.clip(eps * size.astype(share.dtype) / 2, eps**0.6, 0.1))  # the error of the group's sums
    rest = sweep(jnp.eye(len(share), dtype=share.dtype) - share, jnp.full(len(share), floor))
    free = lax.stop_gradient(jnp.where(rest.kept, 0, rest.unit))
    lost = jnp.any(jnp.abs(lax.stop_gradient(directions) @ free) > eps**0.3 * norm(free), axis=1)

    def consistent() -> Array:
        """A penalised fit's residuals have a part along the free directions, which no step can answer."""
        moving = free - rest.inverse @ (rest.inverse.T @ (free - share @ free))  # the same, with their derivative
        along = moving @ sweep(moving.T @ moving, jnp.zeros_like(right)).inverse
        return right - along @ (right @ along)

    singular = ~rest.kept.all()
    return rest.inverse @ (rarely(singular, consistent, right) @ rest.inverse), lost, singular


def for_each(function: Callable[..., Any], shares: Array, *others: Array) -> Any:
    """Of each group, as many at a time as stay in cache."""
    at_once = min(len(shares), max(1, _ENTRIES_AT_ONCE // shares.shape[1] ** 2))
    return lax.map(lambda group: function(*group), (shares, *others), batch_size=at_once)


def grams(groups: Factor, Q: Array) -> Array:
    """(G, d, d) each group's Q'Q. A column at a time, since all the rows' outer products would take n d^2."""
    return lax.map(lambda j: groups.totals(Q * Q[:, j, None]), jnp.arange(Q.shape[1])).swapaxes(0, 1)


def _among_columns(rows: _Rows, groups: Factor, directions: Array) -> Deletions:
    """The other groups' Gram matrix is I less this group's."""
    others, p = rows.others, rows.Q.shape[1]
    Q = jnp.concatenate([rows.Q, rows.columns(others, others.inverse)], axis=1) if others else rows.Q
    directions, inside = jnp.pad(directions, ((0, 0), (0, Q.shape[1] - p))), (groups.codes < groups.size)
    shares = grams(groups, Q)
    scores, sizes = groups.totals(Q * rows.e[:, None]), groups.counts(inside)
    changes, lost, singular = for_each(
        lambda share, score, size: _solve(share, score, directions, size), shares, scores, sizes
    )
    errors = jnp.where(inside, rows.e + jnp.sum(Q * changes[groups.codes], axis=1), 0)
    return Deletions(changes[:, :p], lost, singular, errors)


def _members(by_rank: Factor, sizes: Array, groups: Groups) -> list[Array]:
    """For each class, (groups, rows) the positions of each group's rows, and then n."""
    n, start, found = len(by_rank.codes), groups.large, []
    order = jnp.argsort(jnp.where(by_rank.codes < 0, groups.size, by_rank.codes)) if groups.classes else by_rank.codes
    starts = jnp.cumsum(sizes) - sizes
    for most, number in groups.classes:
        places, chosen = jnp.arange(most), slice(start, start + number)
        found.append(jnp.where(places < sizes[chosen, None], order[starts[chosen, None] + places], n))
        start += number
    return found


def _among_rows(rows: _Rows, members: Array, directions: Array) -> Deletions:
    """The errors are the residuals over I less the group's block of the hat matrix."""

    def gathered(values: Array) -> Array:
        return values.at[members].get(mode="fill", fill_value=0)

    def block_of_hat(columns: Array) -> Array:
        return columns @ columns.mT

    Q = gathered(rows.Q)
    shares = block_of_hat(Q)
    if others := rows.others:
        blocks = others.blocks()
        shares = repeat(len(blocks), lambda i, s: s + block_of_hat(gathered(rows.columns(others, blocks[i]))), shares)
    terms = jnp.int32(Q.shape[2] + (len(others.inverse) if others else 0))
    errors, lost, singular = for_each(
        lambda share, e, q: _solve(share, e, directions @ q.T, terms), shares, gathered(rows.e), Q
    )
    spread = jnp.zeros_like(rows.e).at[members].set(errors, mode="drop")
    return Deletions(jnp.einsum("gs,gsp->gp", errors, Q), lost, singular, spread)
