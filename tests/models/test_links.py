"""Links that can take a mean out of its family's range. The reference uses SciPy's constrained optimiser."""

import jax
import numpy as np
import pytest
from support import assert_close

import residax as rx
from residax import reference
from residax.reference._glm import LINKS

N, COUNT = 40, 30
BOUNDARY = rx.Status.BOUNDARY


def samples(family, link):
    """A third have weights, a third an offset, and the last few no intercept."""
    rng, third = np.random.default_rng(0), np.arange(COUNT)[:, None] % 3
    X = np.stack([np.ones((COUNT, N)), rng.uniform(size=(COUNT, N)), rng.random((COUNT, N)) < 0.5], axis=-1)
    X[-4:, :, 0] = rng.uniform(0.7, 1.3, (4, N))
    low, high = LINKS[link][0](np.array([0.15, 0.9] if family.endswith("binomial") else [0.3, 6]))
    eta = low + (high - low) * (X[..., 1:] @ [0.8, 0.2])
    w, mean = np.where(third == 1, rng.integers(1, 4, (COUNT, N)), 1), LINKS[link][1](eta)
    match family:
        case "binomial" | "quasibinomial":
            y = rng.binomial(w, mean)
        case "gamma":
            y = rng.gamma(3 * w, mean / 3)
        case _:
            y = rng.poisson(w * mean * (1 if family == "poisson" else rng.gamma(2, 1 / 2, w.shape)))
    offset = (third == 2) * rng.normal(size=(COUNT, N)) * 0.05 * (high - low)
    return {"X": X, "y": y / w, "weights": w * 1.0, "offset": offset}


def one(arrays, i):
    return jax.tree.map(lambda a: a[i], arrays)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    ["binomial log", "quasibinomial identity", "poisson identity", "negative_binomial identity", "gamma identity"],
)
def test_the_optimum_within_the_range(model):
    family, link = model.split()
    data = samples(family, link)
    fits = rx.glm(family=family, link=link, **data)
    assert set(fits.status) == ({0} if family == "gamma" else {0, BOUNDARY})
    assert not np.any((fits.deviance > fits.null_deviance)[fits.has_intercept])
    for i in range(8 if family == "negative_binomial" else COUNT):
        assert_close(one(fits, i), reference.glm(family=family, link=link, **one(data, i)), 1e-7, 1e-9, label=i)


def test_a_line_of_counts_that_touches_zero():
    x, data = np.arange(12.0), samples("poisson", "identity")
    data["X"][:2], data["offset"][:2], data["weights"][:2] = 0, 0, np.arange(N) < 12
    data["X"][:2, :12, :2] = rx.add_intercept(x)
    data["y"][:2, :12] = [9, 1, 1, 2, 1, 3, 5, 9, 14, 22, 31, 45], [0, 0, 0, 0, 0, 0, 1, 3, 8, 15, 22, 30]
    fits = rx.glm(family="poisson", link="identity", **data)
    assert list(fits.status[:2] & ~int(rx.Status.ALIASED)) == [0, BOUNDARY]
    np.testing.assert_allclose(fits.residuals[0, :12] / fits.fitted[0, :12] @ fits.X[0, :12], 0, atol=1e-9)
    np.testing.assert_allclose(fits.coef[1, :2], [0, 79 / x.sum()], atol=1e-12)


def test_the_higher_of_two_peaks():
    """The values are the best of 30 starts of Fisher scoring. From the true coefficients it stops at 61.99."""

    def sample(seed):
        rng = np.random.default_rng(seed)
        X = np.c_[np.ones(N), rng.lognormal(size=N), rng.random(N) < 0.5]
        return X, rng.gamma(0.7, X @ [1, 0.5, 3] / 0.7)

    X, y = map(np.array, zip(*map(sample, [154, 187] * (COUNT // 2)), strict=True))
    fits = rx.glm(X, y, "gamma", link="identity", weights=np.ones_like(y), offset=np.zeros_like(y))
    np.testing.assert_allclose(fits.deviance[:2], [60.49, 68.62], atol=0.005)


def test_hard_risk_ratio_models():
    data = samples("binomial", "log") | {"weights": np.ones((COUNT, N)), "offset": np.zeros((COUNT, N))}
    X, y, treated = data["X"], data["y"], data["X"][0, :, 2] == 1
    X[:6], y[:6] = X[0], y[0]
    X[0, :, 1], y[0, treated] = 0, 1  # a table with a full cell
    y[1, treated], y[1, X[0, :, 2] == 0] = 0, X[1, ~treated, 1] > 0.5  # separated too
    X[2, :, 0], X[2, :5], y[2, :5] = 0, 0, 1  # through the origin, with controls
    X[3, :, 0], X[3, :, 1] = 0, X[3, :, 1] - 0.5
    X[3, :2], y[3, :2] = [[0, 1, 0], [0, -1, 0]], 0  # no valid coefficients
    y[4], y[5] = 1, 0
    fits = rx.glm(family="binomial", link="log", **data)
    status = fits.status & ~int(rx.Status.ALIASED)
    parted = rx.Status.SEPARATION
    assert list(status[:6]) == [BOUNDARY, BOUNDARY | parted, BOUNDARY, rx.Status.NOT_CONVERGED, BOUNDARY, parted]
    assert_close(fits.coef[0], np.log(y[0, ~treated].mean()) * np.array([1, np.nan, -1]))
    for i in (0, 1, 2, 4, 5):
        assert_close(one(fits, i), reference.glm(family="binomial", link="log", **one(data, i)), 1e-7, 1e-9, label=i)
    assert "boundary" in rx.explain(fits.status[0])


def results(library, fit, reduced):
    names = "influence", "deviance_residuals", "coefficient_table", "goodness_of_fit", "binned_residuals", "link_test"
    new = library.predict(fit, fit.X * np.array([1, 1.2, 1]) - np.array([0, 0.1, 0]))
    return {name: getattr(library, name)(fit) for name in names} | {
        "compare": library.compare(reduced, fit),
        "new": new,
        "old": library.predict(fit, fit.X, offset=fit.offset).mean,
    }


def test_what_a_fit_on_the_boundary_gives():
    model, data = {"family": "quasibinomial", "link": "identity"}, samples("quasibinomial", "identity")
    fits, reduced = (rx.glm(**model, **data | {"X": data["X"] * [1, 1, k]}) for k in (1, 0))
    ours = jax.jit(lambda *fits: results(rx, *fits))
    for i in np.flatnonzero(fits.status)[:6]:
        slow = (reference.glm(**model, **one(data | {"X": data["X"] * [1, 1, k]}, i)) for k in (1, 0))
        found = ours(one(fits, i), one(reduced, i))
        assert_close(found, results(reference, *slow), 1e-6, 1e-9, label=i)
        assert np.isnan(found["coefficient_table"].pvalue).all() and found["compare"].pvalue > 0
        assert_close(found["old"], fits.fitted[i], atol=1e-12)


@pytest.mark.slow
def test_the_gradient_on_the_boundary():
    data = samples("poisson", "identity")
    data = one(data, np.argmax(rx.glm(family="poisson", link="identity", **data).status))
    direction = np.random.default_rng(0).normal(size=(3, N))

    def numbers(t, library=rx):
        moved = {
            "X": data["X"] + t * direction[0, :, None] * np.array([0, 1, 0]),
            "y": data["y"] * (1 + t * direction[1]),
            "offset": data["offset"] + t * direction[2],
        }
        fit = library.glm(family="poisson", link="identity", **data | moved)
        return fit.coef @ np.array([1, 2, 3]) + fit.deviance

    slope = (numbers(1e-6, reference) - numbers(-1e-6, reference)) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.grad(numbers))(0.0), slope, rtol=1e-5)
