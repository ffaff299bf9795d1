"""GLMs whose link can leave the family's range, against SciPy's constrained optimiser.

Each model has an intercept, a uniform, a skewed and a 0/1 predictor, and 20 to 400 cases. A third have weights, and a
third an offset. The optimiser is SLSQP, with a constraint for each case, from the true coefficients and from ours.
"""

import operator
from collections.abc import Iterator

import jax
import numpy as np
from measuring import table
from scipy import optimize

import residax as rx
from residax.reference._bounds import limits
from residax.reference._glm import LINKS, Model

COUNT, ROWS = 300, 400
MODELS = [
    *(("binomial", link) for link in ("log", "identity", "inverse")),
    *((family, link) for family in ("poisson", "gamma") for link in ("identity", "inverse")),
    ("negative_binomial", "identity"),
]


def sample(family: str, link: str, seed: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(seed)
    mask = np.arange(ROWS) < rng.choice([20, 40, 100, ROWS])
    X = np.c_[np.ones(ROWS), rng.uniform(size=ROWS), rng.lognormal(size=ROWS), rng.random(ROWS) < 0.5]
    slopes, shift = rng.normal(size=3) * [1, 0.2, 0.5], rng.uniform(size=ROWS) * 0.3 * (seed % 3 == 1)
    raw = X[:, 1:] @ slopes + shift
    means = [rng.uniform(0.02, 0.3), rng.uniform(0.5, 0.97)] if family == "binomial" else rng.uniform([0.1, 2], [1, 20])
    low, high = sorted(LINKS[link][0](np.array(means)))
    scale = (high - low) / np.ptp(raw[mask])
    coef = np.r_[low - scale * raw[mask].min(), scale * slopes]
    mean = np.where(mask, LINKS[link][1](np.where(mask, X @ coef + scale * shift, low)), 0.5)
    w, shape = rng.integers(1, 6, ROWS) if seed % 3 == 2 else np.ones(ROWS, int), rng.choice([0.7, 2, 10])
    if family == "binomial":
        y = rng.binomial(w, mean) / w
    else:
        noisy = mean if family == "poisson" else rng.gamma(w * shape, mean / (w * shape))
        y = noisy if family == "gamma" else rng.poisson(w * noisy) / w
    return {"X": X, "y": y, "weights": w * 1.0, "offset": scale * shift, "mask": mask, "coef": coef}


def least_deviance(fit: rx.GLMFit, start: np.ndarray) -> float:
    """With theta held at ours."""
    X, offset, (low, high) = fit.X[fit.mask], fit.offset[fit.mask], limits(fit.family, fit.link)
    model = Model(fit.family, fit.link, fit.y, fit.weights, fit.offset, np.fmin(fit.theta, np.inf))
    model, unit = model.on(fit.mask), fit.weights[fit.mask].sum()

    def deviance(coef: np.ndarray) -> float:
        return model.deviances(np.clip(X @ coef + offset, low + 1e-13, high - 1e-13)).sum() / unit

    rules = optimize.LinearConstraint(X, low - offset, high - offset)
    with np.errstate(all="ignore"):
        best = optimize.minimize(
            deviance, start, method="SLSQP", constraints=rules, tol=1e-13, options={"maxiter": 300}
        )
    eta = X @ best.x + offset
    return best.fun * unit if np.all((eta > low - 1e-9) & (eta < high + 1e-9)) else np.inf


def rows() -> Iterator[list[str]]:
    for family, link in MODELS:
        samples = [sample(family, link, seed) for seed in range(COUNT)]
        arrays = {name: np.stack([data[name] for data in samples]) for name in samples[0]}
        truths = arrays.pop("coef")
        fits, single = (rx.glm(family=family, link=link, dtype=dtype, **arrays) for dtype in ("float64", "float32"))
        each = (jax.tree.map(operator.itemgetter(i), fits) for i in range(COUNT))
        best = np.array(
            [
                min(least_deviance(fit, start) for start in (truth, np.where(np.isnan(fit.coef), truth, fit.coef)))
                for fit, truth in zip(each, truths, strict=True)
            ]
        )
        counts = (
            fits.status & rx.Status.BOUNDARY,
            fits.status & rx.Status.NOT_CONVERGED,
            fits.deviance > best * (1 + 1e-7) + 1e-7,
            np.abs(fits.deviance - best) < 1e-6 * best + 1e-6,
            ~(np.abs(single.deviance - fits.deviance) < 1e-3 * fits.deviance + 1e-3) | (single.status != fits.status),
        )
        yield [f"{family}, {link}", *(str(np.count_nonzero(flags)) for flags in counts)]


if __name__ == "__main__":
    header = ["on the boundary", "not converged", "the optimiser does better", "it agrees", "float32 differs"]
    table([f"{COUNT} models", *header], rows())
