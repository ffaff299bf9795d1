"""`rx.random` against SciPy's distributions, exact arithmetic, and the numbers that it has always given."""

import re

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pinned_draws
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import residax as rx
from residax.numerics import library, native
from residax.sampling import continuous, counts
from residax.sampling.uniforms import Purpose, Uniforms

KEY, N = jax.random.key(7), 200_000
LAWS = {
    "t": (stats.t, [[0.05], [1], [2.5], [1e15]]),
    "chisquare": (stats.chi2, [[0.3], [3], [1e4]]),
    "gamma": (stats.gamma, [[0.02], [0.999], [1], [40], [1e12]]),
    "beta": (stats.beta, [[0.5, 4], [0.02, 0.5], [1, 1], [3e5, 2], [1e8, 1e8]]),
    "poisson": (stats.poisson, [[1e-3], [1.5], [31.99], [32], [300.5], [1e10]]),
    "binomial": (stats.binom, [[1, 0.3], [63, 0.5], [64, 0.5], [900, 0.6], [40, 0.99], [1e12, 1e-11], [1e9, 0.3]]),
}
CASES = [(name, parameters) for name, (_, cases) in LAWS.items() for parameters in cases]


def draw(name, *parameters, shape=(N,), key=KEY):
    return np.asarray(getattr(rx.random, name)(key, *parameters, shape))


def uniforms(purpose, number):
    return np.asarray(Uniforms(jax.random.key_data(KEY), jnp.arange(N, dtype="uint32"), purpose).at(number))


def test_a_key_gives_the_draws_that_it_always_has():
    pinned_draws.check(pinned_draws.draws(KEY))
    with jax.threefry_partitionable(False):
        pinned_draws.check(pinned_draws.draws(jax.random.key_data(KEY)))


def test_the_bits_are_threefrys_and_apart_from_jaxs():
    high, low = Uniforms(jax.random.key_data(KEY), jnp.arange(5, dtype="uint32"), 0).words(0)
    assert_array_equal(np.c_[high, low], jax.random.key_data(jax.random.split(KEY, 5)))
    assert 0 not in set(Purpose)


@pytest.mark.parametrize(("name", "parameters"), CASES, ids=str)
def test_the_distribution_into_its_tails(name, parameters):
    law, values = LAWS[name][0](*parameters), draw(name, *parameters)
    edges = np.unique(law.ppf([1e-4, 1e-3, 0.01, *np.linspace(0.05, 0.95, 19), 0.99, 0.999, 0.9999]))
    edges = edges[law.cdf(edges) < 1]
    found = np.bincount(np.searchsorted(edges, values), minlength=len(edges) + 1)
    assert stats.chisquare(found, N * np.diff([0, *law.cdf(edges), 1])).pvalue > 1e-4
    assert abs(stats.spearmanr(values[1:], values[:-1]).statistic) < 4.5 / N**0.5


@pytest.mark.parametrize("df", [1e-3, 0.02, 3, 1e9, np.inf])
def test_t_is_its_formula_even_where_the_squared_radius_overflows(df):
    values, u, v = draw("t", df), uniforms(Purpose.T, 0), uniforms(Purpose.T, 1)
    largest = np.argsort(np.where(np.isfinite(values), np.abs(values), 0))[-5:]
    with mpmath.workdps(40):
        for i in [*range(20), *largest, u.argmin(), u.argmax()]:
            square = -2 * mpmath.log(u[i]) if df == np.inf else df * mpmath.expm1(-2 * mpmath.log(u[i]) / df)
            assert_allclose(values[i], float(mpmath.sqrt(square) * mpmath.sinpi(mpmath.mpf(v[i]) - 0.5)), rtol=1e-10)


def test_small_counts_are_the_quantiles_of_their_uniforms():
    u = uniforms(Purpose.COUNT, 0)
    assert_array_equal(draw("poisson", 31.9), stats.poisson.ppf(u, 31.9))
    assert_array_equal(draw("binomial", 63, 0.5), stats.binom.ppf(u, 63, 0.5))
    ends = counts._by_inversion(jnp.array([2.0**-65, 1 - 1e-13, 1]), jnp.array([31.9]), jnp.zeros(1))
    assert ends[0] == 0 and ends[1] == stats.poisson.isf(1e-13, 31.9) and stats.poisson.sf(ends[2] - 1, 31.9) > 1e-17
    assert stats.poisson.sf(counts._MOST_STEPS, counts.LARGE_MEAN) < 2.0**-64


@pytest.mark.parametrize(("mean", "p"), [(32, 0), (32, 0.5), (1234.5, 0), (540, 0.25), (2.0**40, 2.0**-20)])
def test_the_chances_that_rejection_uses_are_exact(mean, p):
    ks = np.unique(np.clip(np.round(mean + np.sqrt(mean) * np.linspace(-9, 9, 61)), 0, mean / p if p else np.inf))
    found = np.exp(counts.log_chance(jnp.asarray(ks - mean), jnp.float64(mean), jnp.float64(p)))
    with mpmath.workdps(60):
        m, q = mpmath.mpf(mean), mpmath.mpf(p)
        exact = [
            mpmath.binomial(m / q, k) * q**k * (1 - q) ** (m / q - k)
            if p
            else m**k * mpmath.exp(-m) / mpmath.gamma(k + 1)
            for k in map(int, ks)
        ]
    # Before JAX 0.11, `log1p` loses two digits near -0.4.
    assert_allclose(found, np.array(exact, float), rtol=2e-13 + 1e-14 * mean**0.5, atol=2.0**-53)


def test_the_hat_covers_every_chance_and_the_attempts_are_enough():
    rng = np.random.default_rng(0)
    for mean in counts.LARGE_MEAN * np.r_[1, 1, rng.uniform(1, 2, 200), np.logspace(0, 7, 200)]:
        p = rng.choice([0, 0.5, rng.uniform(0, 0.5)])
        mean = np.ceil(mean / p) * p if p else mean
        a, b, area = map(float, counts.hat(mean, p))
        ks = np.unique(np.round(mean + np.sqrt(mean) * np.linspace(-9, 9, 1001)))
        chances = stats.binom.pmf(ks, round(mean / p), p) if p else stats.poisson.pmf(ks, mean)
        far = np.abs(ks - mean) + 0.5  # where the hat is lowest over each count
        u = ((middle := 2 * a + b / 2 + far) - np.sqrt(middle**2 - 2 * b * far)) / (2 * b)
        assert np.max(chances * (a / (0.5 - u) ** 2 + b)) < area
        assert (1 - 1 / area) ** counts._ATTEMPTS < 2.0**-53
    d = 2 / 3  # a gamma is accepted least often at a = 1
    accepted = integrate.quad(lambda v: np.exp(d * (1 - v**3 + 3 * np.log(v))), 0, np.inf)[0] * np.sqrt(
        9 * d / (2 * np.pi)
    )
    assert (1 - accepted) ** continuous._ATTEMPTS < 2.0**-53


def test_parameters_at_the_ends_of_their_range():
    assert set(draw("beta", 1e-300, 3e-300)) == {0, 1}
    assert abs(draw("beta", 1e-300, 3e-300).mean() - 0.25) < 0.005
    assert set(draw("gamma", 1e-300)) == set(draw("poisson", 0)) == set(draw("binomial", 0, 0.5)) == {0}
    assert set(draw("binomial", 7, 1)) == {7} and set(draw("binomial", 1e6, 0)) == {0}
    for name, parameters, mean in (
        ("gamma", [1e308], 1e308),
        ("beta", [1e308] * 2, 0.5),
        ("poisson", [1e300], 1e300),
        ("binomial", [1e308, 0.5], 5e307),
    ):
        assert_allclose(draw(name, *parameters), mean, rtol=1e-14)
    for name, parameters in ("gamma", [1e22]), ("poisson", [1e22]), ("binomial", [1e44, 1e-22]):
        assert stats.kstest((draw(name, *parameters) - 1e22) / 1e11, "norm").pvalue > 1e-4


@pytest.mark.parametrize(
    ("name", "bad", "good"),
    [
        ("t", [[0, -1, np.nan, -np.inf]], [3]),
        ("chisquare", [[0, -1, np.nan, np.inf]], [3]),
        ("gamma", [[0, -1, np.nan, np.inf]], [3]),
        ("beta", [[0, 1, np.nan, np.inf], [1, -1, 1, 1]], [3, 2]),
        ("poisson", [[-1e-9, -np.inf, np.nan, np.inf]], [300]),
        ("binomial", [[2.5, -1, np.inf, 3, 3, 3], [0.5, 0.5, 0.5, -0.1, 1.1, np.nan]], [300, 0.4]),
    ],
)
def test_an_invalid_parameter_gives_nan_and_costs_the_others_nothing(name, bad, good):
    found = draw(name, *([*values, own] for values, own in zip(bad, good, strict=True)), shape=None)
    assert np.isnan(found[:-1]).all()
    assert_allclose(found[-1], draw(name, *good)[len(found) - 1], rtol=1e-14)


@pytest.mark.parametrize("name", LAWS)
def test_every_way_to_call_it_gives_the_same_numbers(name, monkeypatch):
    """The definition meets the kernel's twin here, with the parameters changing from one draw to the next."""
    table = np.float32(LAWS[name][1]).T
    parameters, keys = np.tile(table, 201)[:, :601], jax.random.split(KEY, 3)
    function = jax.vmap(lambda key, *given: getattr(rx.random, name)(key, *given), (0, *[None] * len(table)))
    expected = np.asarray(function(keys, *parameters))
    assert_allclose(
        expected[1, :: table.shape[1]], draw(name, *table[:, 0], key=keys[1])[: 601 : table.shape[1]], 1e-11
    )
    for x64, rtol in (True, 1e-11), (False, 2e-7):
        for has_kernel in library.runs_on, lambda _: False:
            monkeypatch.setattr(library, "runs_on", has_kernel)
            jax.clear_caches()
            with jax.enable_x64(x64), np.errstate(over="ignore"):
                found = jax.jit(lambda keys, *given: jax.lax.map(lambda k: function(k[None], *given)[0], keys))(
                    keys, *parameters
                )
                rounded = expected.astype(found.dtype)
            assert found.dtype.itemsize == 4 + 4 * x64
            assert_allclose(found, rounded, rtol, atol=1e-37)
        monkeypatch.undo()
    jax.clear_caches()


def test_another_generators_key_gives_the_same_numbers_in_any_batch():
    keys = jax.random.wrap_key_data(np.arange(12, dtype="uint32").reshape(3, 4), impl="rbg")
    found = jax.vmap(lambda key: rx.random.t(key, 3))(keys)
    assert_allclose(found, [rx.random.t(key, 3) for key in keys], rtol=1e-14)
    assert_allclose(found, [-0.032483698416694, -2.1352840316105, 2.548128819033], rtol=1e-12)


def test_shapes_and_dtypes():
    assert rx.random.t(KEY, 3).shape == () and rx.random.t(KEY, 3, 4).shape == (4,)
    assert rx.random.poisson(KEY, 3, (0, 2)).shape == (0, 2)
    assert_array_equal(draw("beta", [[1], [2]], [1, 2, 3], shape=None)[1, 2], draw("beta", 2, 3)[5])
    assert_array_equal(rx.random.gamma(KEY, 2, (9,), "float32"), draw("gamma", 2)[:9].astype("float32"), strict=True)
    assert np.isnan(rx.random.gamma(KEY, np.ma.array([1, 2], mask=[1, 0]))).tolist() == [True, False]


def test_a_card_has_no_loop_of_unknown_length():
    def draws(key, a, p):
        single = [getattr(rx.random, name)(key, a, (9,)) for name in ("t", "chisquare", "gamma", "poisson")]
        return single, rx.random.beta(key, a, p), rx.random.binomial(key, a, p), rx.random.permutation(key, 9)

    text = jax.jit(draws).trace(KEY, 3.0, 0.5).lower(lowering_platforms=("cuda",)).as_text()
    conditions = re.findall(r"cond \{(.*?)\} do", text, re.DOTALL)
    assert conditions and "custom_call" not in text
    assert all(set(re.findall(r"stablehlo\.(\w+)", lines)) <= {"constant", "compare", "return"} for lines in conditions)


@pytest.mark.slow
def test_an_export_for_several_platforms_draws_the_same_with_x64_off():
    def draws(key):
        return (
            rx.random.poisson(key, 1e10, (999,)),
            rx.random.beta(key, 0.25, 3, (999,)),
            rx.random.permutation(key, 99),
        )

    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(draws), platforms=("cpu", "cuda"))(KEY)
        for found, expected in zip(exported.call(KEY), draws(KEY), strict=True):
            assert_array_equal(found, expected)


def test_derivatives_pass_by_a_draw_and_not_through_it():
    assert_allclose(jax.grad(lambda scale: scale * rx.random.t(KEY, 3))(2.0), rx.random.t(KEY, 3))
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda a: rx.random.gamma(KEY, a))(2.0)


@pytest.mark.parametrize("n", [1, 2, 1000, 70_001])
def test_an_order_sorts_its_random_bits(n):
    high, low = Uniforms(jax.random.key_data(KEY), jnp.arange(n, dtype="uint32"), Purpose.ORDER).words(0)
    assert_array_equal(rx.random.permutation(KEY, n), np.lexsort((low, high)))
    (definition,) = (steps for primitive, steps in native.DEFINITIONS.items() if primitive.name == "residax_order")
    given = jax.random.key_data(KEY), jnp.arange(n, dtype="uint32")
    assert_array_equal(definition(*given, axes=0, shapes=(), wanted=(0,), mapped="")[0], np.lexsort((low, high)))


def test_orders_are_uniform_along_any_axis():
    table = np.arange(24_000 * 4).reshape(4, -1)
    each = np.asarray(rx.random.permutation(KEY, table, independent=True))
    assert_array_equal(np.sort(each, axis=0), table)
    found = np.unique(each // 24_000, axis=1, return_counts=True)[1]
    assert len(found) == 24 and stats.chisquare(found).pvalue > 1e-4
    assert_array_equal(rx.random.permutation(KEY, table, -1), table[:, rx.random.permutation(KEY, 24_000)])
    assert rx.random.permutation(KEY, 0).shape == (0,)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: rx.random.t(0, 3), TypeError, "one random key"),
        (lambda: rx.random.t(jax.random.split(KEY), 3), TypeError, "one random key"),
        (lambda: rx.random.t(KEY, "3"), TypeError, "`df` must hold"),
        (lambda: rx.random.t(KEY, 3, (2.0,)), TypeError, "`shape`"),
        (lambda: rx.random.t(KEY, [3, 4], (3,)), ValueError, r"`df` has the shape \(2,\).*\(3,\)"),
        (lambda: rx.random.beta(KEY, [3, 4], [1, 2, 3]), ValueError, "do not broadcast"),
        (lambda: rx.random.t(KEY, 3, (2**16, 2**16)), ValueError, "Split the key"),
        (lambda: rx.random.poisson(KEY, 3, dtype=int), TypeError, "must be a float"),
        (jax.enable_x64(False)(lambda: rx.random.t(KEY, 3, dtype="float64")), ValueError, "x64"),
        (lambda: rx.random.permutation(KEY, 2.5), TypeError, "`x`"),
        (lambda: rx.random.permutation(KEY, ["a", "b"]), TypeError, "`x` must hold"),
        (jax.enable_x64(False)(lambda: rx.random.permutation(KEY, [2**40, 1])), ValueError, "x64"),
        (lambda: rx.random.permutation(KEY, 5, axis=1), ValueError, "`axis`"),
    ],
)
def test_mistakes(call, error, message):
    with pytest.raises(error, match=message):
        call()
