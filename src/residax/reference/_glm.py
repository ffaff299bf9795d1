"""Generalized linear models by Fisher scoring, with separation found by a linear program."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, optimize, special, stats

from residax.reference._algebra import Array, choose, in_span, least_squares, lengths, or_nan, to_unit
from residax.reference._bounds import TOUCHING, least_within, limits
from residax.reference._firth import Penalised, basis
from residax.reference._model import Fit, Status, expand, fit

# The link, its inverse, one less that, and the inverse's slope.
LINKS: dict[str, tuple[Callable[[Any], Any], ...]] = {
    "logit": (special.logit, special.expit, lambda t: special.expit(-t), stats.logistic.pdf),
    "probit": (special.ndtri, special.ndtr, lambda t: special.ndtr(-t), stats.norm.pdf),
    "cloglog": (stats.gumbel_l.ppf, stats.gumbel_l.cdf, stats.gumbel_l.sf, stats.gumbel_l.pdf),
    "log": (np.log, np.exp, lambda t: -np.expm1(t), np.exp),
    "inverse": (lambda m: 1 / m, lambda t: 1 / t, lambda t: 1 - 1 / t, lambda t: -1 / t**2),
    "identity": (lambda m: m, lambda t: t, lambda t: 1 - t, np.ones_like),
}
_USUAL = {"binomial": "logit", "poisson": "log", "negative_binomial": "log", "gamma": "inverse", "gaussian": "identity"}


@dataclasses.dataclass(frozen=True)
class Model:
    """A family and link, with the responses, weights and offsets of some rows."""

    kind: str
    link: str
    y: Array
    w: Array
    offset: Array
    theta: float = np.inf
    penalty: str | None = None

    def on(self, rows: Array) -> "Model":
        return dataclasses.replace(self, y=self.y[rows], w=self.w[rows], offset=self.offset[rows])

    def mean(self, eta: Array) -> Array:
        return LINKS[self.link][1](eta)

    def variance(self, eta: Array) -> Array:
        mu = self.mean(eta)
        if self.kind == "binomial":
            return mu * LINKS[self.link][2](eta)
        return {"gaussian": np.ones_like(mu), "gamma": mu**2}.get(self.kind, mu + mu**2 / self.theta)

    def deviances(self, eta: Array) -> Array:
        """NaN or infinite where the mean is out of range."""
        y, mu = self.y, self.mean(eta)
        if self.kind == "gaussian":
            return self.w * (y - mu) ** 2
        if self.kind == "gamma":
            return 2 * self.w * special.kl_div(1, y / mu)
        if self.kind == "binomial":
            return 2 * self.w * (special.kl_div(y, mu) + special.kl_div(1 - y, LINKS[self.link][2](eta)))
        tail = y - mu if np.isinf(self.theta) else (y + self.theta) * np.log1p((y - mu) / (mu + self.theta))
        return 2 * self.w * (special.rel_entr(y, mu) - tail)

    def linearised(self, eta: Array) -> tuple[Array, Array]:
        """The working response and weights. A remote case whose slope underflows has no weight."""
        flat = np.abs(slope := LINKS[self.link][3](eta)) < 1e-300
        change = (self.y - self.mean(eta)) / np.where(flat, np.inf, slope)
        return eta - self.offset + change, self.w * slope**2 / np.where(flat, 1, self.variance(eta))

    def separated(self, X: Array) -> Array:
        """The most cases that one direction can push towards their responses while it harms none."""
        sides = ((self.y == 1) & (self.link in ("logit", "probit", "cloglog"))) * 1.0
        sides -= (self.y <= 0) & (self.link not in ("identity", "inverse"))
        sides += (self.y == 0) & (self.link == "inverse")
        ends, p = sides != 0, X.shape[1]
        if not ends.any() or not p or self.penalty:
            return np.zeros(len(X), bool)
        X, k = to_unit(X), int(ends.sum())
        program = optimize.linprog(
            np.r_[np.zeros(p), -np.ones(k)],
            np.c_[-sides[ends, None] * X[ends], np.eye(k)],
            np.zeros(k),
            np.c_[X[~ends], np.zeros((len(X) - k, k))],
            np.zeros(len(X) - k),
            [(None, None)] * p + [(0, 1)] * k,
        )
        return expand(program.x[p:], ends) > 0.5

    def pinned(self, eta: Array) -> Array:
        """The cases whose mean is on the boundary of its range."""
        return np.isin(eta, limits(self.kind, self.link)) & np.isfinite(eta)

    def maximum(self, X: Array) -> Array:
        """The linear predictor, for rows of which none is separated; NaN if there is none, or the steps do not settle.

        A likelihood with several peaks is climbed from the mean response alone.
        """
        if not len(X):
            return self.y
        if self.penalty:
            return self._penalised(X).maximum(X, self.offset)
        middle = (np.abs(self.y).mean() + 0.5) / 2 if self.kind == "binomial" else np.abs(self.y).mean() or 1
        link, ends = LINKS[self.link][0], limits(self.kind, self.link)
        if np.isinf(ends).all():
            return self._scoring(X, link((np.abs(self.y) + middle) / 2), np.inf)

        def loss(eta: Array) -> tuple[float, Array]:
            (z, w), size = self.linearised(eta), self.w.sum() * (1 if self.kind == "gamma" else middle)
            return self.deviances(eta).sum() / size, 2 * w * (eta - self.offset - z) / size

        # The optimiser finds which cases are on a bound. With those held, scoring gives the last digits.
        with np.errstate(all="ignore"):
            rough, eta = least_within(loss, X, self.offset, ends, link(middle)), link(self.y)
        held = self.pinned(eta) & (np.abs(rough - eta) < TOUCHING * max(np.abs(rough).max(), abs(link(middle))))
        if not np.all(held | ((ends[0] < rough) & (rough < ends[1]))):
            return np.full(len(X), np.nan)
        if held.all():
            return eta
        X = to_unit(X)
        shift, free = np.linalg.lstsq(X[held], (eta - self.offset)[held])[0], linalg.null_space(X[held], 1e-10)
        rest, Z = dataclasses.replace(self, offset=self.offset + X @ shift).on(~held), X[~held] @ free
        Z = Z[:, lengths(Z) > 1e-10]
        start = rest.offset + Z @ np.linalg.lstsq(Z, rough[~held] - rest.offset)[0]
        return np.where(held, eta, expand(rest._scoring(Z, start, rest.deviances(start).sum()), ~held))

    def _penalised(self, X: Array) -> Penalised:
        return Penalised(self.kind == "binomial", self.y, self.w, basis(X))

    def penalised_ratio(self, smaller: Array, offset: Array, larger: Array) -> float:
        """Twice what the `larger` design gains over the `smaller` with its own `offset`, both under its penalty."""
        model = self._penalised(larger)
        return 2 * (model.at(model.maximum(larger, self.offset))[0] - model.at(model.maximum(smaller, offset))[0])

    def _scoring(self, X: Array, eta: Array, best: float) -> Array:
        """From `eta`, whose deviance is `best`; or infinity, if the columns cannot give it."""
        sizes = []
        for _ in range(1000):
            z, w = self.linearised(eta)
            # Once that is in the span, fitting the change alone rounds less.
            held = (eta - self.offset) * (best < np.inf)
            change = X @ least_squares(X * np.sqrt(w)[:, None], (z - held) * np.sqrt(w)).coef
            step, length = change + (held - (eta - self.offset)), 1.0
            with np.errstate(all="ignore"):
                if best < np.inf:  # scoring can overshoot for ever, so aim at where the slope along the step is zero
                    ahead, weights = self.linearised(eta + step)
                    slopes = (w * step) @ step, (weights * step) @ (ahead + self.offset - eta - step)
                    length = max(slopes[0] / (slopes[0] - slopes[1]), 0.01) if slopes[1] < 0 else 1.0
                while not (new := self.deviances(eta + length * step).sum()) < best * (1 + 1e-12) + 1e-12 and length:
                    length = length / 2 * (length > 1e-9)
            eta, best = eta + length * step, new if length == 1 or best < np.inf else best
            size, scale = np.abs(step).max(), max(np.abs(eta).max(), self.link not in ("identity", "inverse"))
            # In an ill-conditioned design, steps stop shrinking at their rounding error.
            sizes.append(size)
            if size <= 3e-14 * scale or (size <= 1e-9 * scale and np.argmin(sizes) < len(sizes) - 20):
                return eta
            if not length:
                break
        return np.full(len(X), np.nan)

    def with_best_theta(self, X: Array) -> "Model":
        def slope(log_theta: float) -> float:
            """Of the profile log-likelihood."""
            theta, y = np.exp(log_theta), self.y
            mu = self.mean(dataclasses.replace(self, theta=theta).maximum(X))
            gammas = special.digamma(y + theta) - special.digamma(theta)
            return float(self.w @ (gammas - np.log1p(mu / theta) + (mu - y) / (mu + theta)))

        upper = next((top for top in range(-6, 13, 2) if slope(top) < 0), None)
        if upper is None:
            return self
        return dataclasses.replace(self, theta=np.exp(optimize.brentq(slope, upper - 2, upper, xtol=1e-14)))

    def least_deviance(self, X: Array) -> tuple[float, Fit]:
        """With theta held; and the last weighted fit."""
        rest = self.on(rows := ~self.separated(X))
        eta = rest.maximum(X[rows])
        inner = ~rest.pinned(eta)
        z, w = rest.on(inner).linearised(eta[inner])
        return rest.deviances(eta).sum(), fit(X[rows][inner], z, weights=w)


@dataclasses.dataclass(frozen=True, eq=False)
class GLMFit:
    """One generalized linear model, with the fields of `residax.GLMFit`."""

    family: str
    link: str
    penalty: str | None
    X: Array
    y: Array
    weights: Array
    offset: Array
    mask: Array
    coef: Array
    stderr: Array
    linear_predictor: Array
    fitted: Array
    residuals: Array
    deviance: float
    null_deviance: float
    dispersion: float
    theta: float
    rank: int
    nobs: int
    df_resid: int
    aliased: Array
    estimable: Array
    has_intercept: bool
    status: int
    _design: Fit = dataclasses.field(repr=False)  # not weighted
    _last: Fit = dataclasses.field(repr=False)  # of the `_inner` rows, or on the boundary of none
    _inner: Array = dataclasses.field(repr=False)  # the rows that are neither separated nor on a bound
    _model: Model = dataclasses.field(repr=False)  # of those rows
    _df: float = dataclasses.field(repr=False)  # of the dispersion

    @property
    def _eta(self) -> Array:
        return self.linear_predictor[self._inner]

    @property
    def _unvarying(self) -> list[Array]:
        """Under a penalty, the cases that the plain fit would separate."""
        plain = dataclasses.replace(self._model, penalty=None)
        return [np.flatnonzero(plain.separated(self._design._Z))] if self.penalty and self._inner.any() else []


def _held_at(last: Fit, predictor: Array) -> Fit:
    """The weighted fit at a penalised estimate, which is not its own optimum."""
    held = predictor[last.mask] * last._root
    ols = last._ols._replace(coef=least_squares(last._Z, held).coef, residuals=np.where(last._alone, 0, last._z - held))
    coef, residuals = expand(ols.coef, last._kept), expand(ols.residuals / last._root, last.mask)
    return dataclasses.replace(last, coef=coef, residuals=residuals, _ols=ols, _penalised=True)


def glm(
    X: ArrayLike,
    y: ArrayLike,
    family: str,
    *,
    link: str | None = None,
    penalty: str | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    columns: ArrayLike | None = None,
    dtype: Any = None,
) -> GLMFit:
    """Set the separated rows aside, and iterate weighted least squares on the rest."""
    X, y, kind = np.array(X, float), np.array(y, float), family.removeprefix("quasi")
    link = link or choose(_USUAL, kind, "family")
    if penalty is not None and (penalty, family, link) not in (
        ("firth", "binomial", "logit"),
        ("firth", "poisson", "log"),
    ):
        raise ValueError(f"There is no penalty {penalty!r} for {family} with the {link} link.")
    w, shift = (
        np.full(len(y), usual) if a is None else np.array(a, float) for a, usual in ((weights, 1.0), (offset, 0.0))
    )
    impossible = {"gaussian": False, "gamma": y <= 0, "binomial": (y < 0) | (y > 1)}.get(kind, y < 0)
    checked = np.where(np.isnan(y) | np.isnan(shift), np.nan, np.where(impossible | np.isinf(shift), np.inf, y))
    design = fit(X, checked, weights=np.where((w > 0) & (w < np.inf), 1, w), mask=mask, columns=columns)
    rows, Z, model = design.mask.copy(), design._Z, Model(kind, link, y, w, shift, penalty=penalty)
    rows[design.mask] = rest = ~model.on(design.mask).separated(Z)
    if kind == "negative_binomial" and rest.any():
        model = dataclasses.replace(model, theta=model.on(rows).with_best_theta(Z[rest]).theta)
    eta = model.on(rows).maximum(Z[rest])
    converged = not np.isnan(eta).any()
    known, parted = converged and design.nobs > 0, design.mask & ~rows & converged
    pinned = model.pinned(whole := expand(eta, rows))
    inner, boundary = rows & ~pinned & converged, bool(pinned.any())
    z, working = (expand(values, inner) for values in model.on(inner).linearised(whole[inner]))
    last = located = fit(X, z, weights=working, mask=inner & (not boundary), columns=columns)
    if penalty:
        last = located = _held_at(last, whole - shift)
    df, dispersion = last.df_resid, last.sigma**2
    if boundary:
        located = fit(X, whole - shift, mask=rows, columns=columns)
        df = located.df_resid
        dispersion = np.sum((working * (z + shift - whole) ** 2)[inner]) / or_nan(df)

    finite = design._kept.copy()
    finite[design._kept] = [known and not in_span(np.delete(Z[rest], j, 1), Z[rest, j]) for j in range(design.rank)]
    fixed = family in ("binomial", "poisson", "negative_binomial")
    dispersion = (1.0 if known else np.nan) if fixed else dispersion
    mean = np.where(parted, y > 0, expand(model.mean(eta), rows))
    constant = np.ones((design.nobs, 1)) * design.has_intercept
    flags = design.status & (Status.MISSING_ROWS | Status.ALIASED | Status.TOO_FEW_CASES | Status.INVALID_INPUT)
    flags |= last.status & (Status.UNIT_LEVERAGE | (0 if fixed else Status.PERFECT_FIT))
    flags |= Status.BOUNDARY * boundary
    return GLMFit(
        family=family,
        link=link,
        penalty=penalty,
        X=X,
        y=y,
        weights=w,
        offset=shift,
        mask=design.mask,
        coef=np.where(finite, located.coef, np.nan),
        stderr=np.where(finite, np.sqrt(dispersion) * expand(lengths(last._ols.root.T), last._kept), np.nan),
        linear_predictor=np.where(parted, np.where((y > 0) | (link == "inverse"), np.inf, -np.inf), whole),
        fitted=mean,
        residuals=y - mean,
        deviance=model.on(rows).deviances(eta).sum() * bool(boundary or penalty or last._ols.sse > 0)
        if known
        else np.nan,
        null_deviance=model.on(design.mask).least_deviance(constant)[0] if known else np.nan,
        dispersion=dispersion,
        theta=model.theta if known and kind == "negative_binomial" else np.nan,
        rank=design.rank,
        nobs=design.nobs,
        df_resid=design.df_resid,
        aliased=design.aliased,
        estimable=design.estimable & finite,
        has_intercept=design.has_intercept,
        status=int(flags | Status.SEPARATION * bool(parted.any()) | Status.NOT_CONVERGED * (not converged)),
        _design=design,
        _last=last,
        _inner=inner,
        _model=model.on(inner),
        _df=np.inf if fixed else design.df_resid if boundary else df,
    )
