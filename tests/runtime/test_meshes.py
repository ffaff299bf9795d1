"""JAX's own sharding changes no result. It needs several devices, and so a process of its own."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P


@pytest.mark.slow
@pytest.mark.parametrize("check", ["every_kernel_traces", "fits_and_kernels", "engines"])
def test_on_a_mesh(check):
    run = subprocess.run([sys.executable, __file__, check], capture_output=True, text=True, timeout=600)
    assert run.returncode == 0, run.stderr[-3000:]


def spread(tree, *spec):
    return jax.device_put(tree, NamedSharding(MESH, P(*spec)))


def per_device(function):
    return jax.jit(jax.shard_map(function, mesh=MESH, out_specs=P("b")))


def every_kernel_traces():
    one = jax.eval_shape(prepare, plain())

    def batch(*axes):
        sharding = NamedSharding(MESH, P(*axes))
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct((2,) * len(axes) + a.shape, a.dtype, sharding=sharding), one)

    line, square = batch("b"), batch("b", "other")
    for kernel in KERNELS:
        # The mesh has a second axis, over which the results must be known not to vary.
        inside = jax.shard_map(kernel.run, mesh=MESH, out_specs=P("b"))
        # In the square, `vmap` takes one sharded axis, and the kernel the other.
        for function, inputs in ((inside, line), (jax.vmap(kernel.run), square)):
            for leaf in jax.tree.leaves(jax.eval_shape(function, kernel.select(inputs))):
                assert leaf.shape[0] == 2, kernel


def fits_and_kernels():
    def cooks(X, y):
        return rx.cooks_distance(rx.fit(X, y))

    def slope(X, y):
        return jax.grad(lambda y: jnp.nansum(cooks(X, y)))(y)

    X, Y = regression(batch=(4,))
    Y[1, 3], Y[2, 5] = np.nan, 1e9  # the devices take different branches
    expected, split = cooks(X, Y), spread((X, Y), "b")
    assert_close(per_device(cooks)(*split), expected)
    assert_close(np.asarray(per_device(slope)(*split))[0], jax.jit(slope)(X, Y)[0])
    assert_close(np.asarray(per_device(lambda y: cooks(X[0], y))(split[1]))[0], expected[0])
    assert_close(result := cooks(*split), expected)
    assert result.sharding.is_equivalent_to(split[1].sharding, 2)
    assert_close(cooks(*spread((X[0], Y[0]), "b")), expected[0])  # one model, with its rows shared out
    assert_close(np.asarray(cooks(X[0], split[1]))[0], expected[0])
    with jax.set_mesh(MESH):
        assert_close(jax.jit(jax.vmap(cooks))(*split), expected)
        assert_close(cooks(X, Y), expected)
        assert_close(cooks(jnp.asarray(X[0]), jnp.asarray(Y[0])), expected[0])


def engines():
    X, Y = regression(batch=(4,))

    def run(X, Y, design, y):
        key, scale, fit = jax.random.key(0), jnp.arange(4.0), rx.fit(design, y)

        def coef(fit):
            return fit.coef * scale

        def generate(key):
            return design, jax.random.normal(key, (30,))

        resampled = rx.bootstrap(key, fit, coef, n_resamples=9, method="wild")
        return {
            "map_models": rx.map_models(jnp.sum, Y),
            "screen": rx.screen(X, Y, statistic=coef),
            "responses": rx.screen(design, Y, statistic=coef),
            "simulate": rx.simulate(key, generate, coef, n_replicates=5),
            "bootstrap": resampled.interval(0.5)[0],
        }

    expected = run(X, Y, X[0], Y[0])
    split = spread((X, Y, X[0], Y[0]), "b")
    assert_close(run(*split), expected)
    with jax.set_mesh(MESH):
        assert_close(run(*split), expected)
        assert "Most influential" in str(rx.diagnose(X[0], Y[0]))

    def sigmas(X, Y):
        return rx.screen(X, Y, statistic=lambda fit: fit.sigma)

    for function in (sigmas, jax.shard_map(sigmas, mesh=MESH, out_specs=P("b"))):
        assert_close(jax.jit(function)(*split[:2]), rx.fit(X, Y).sigma)


if __name__ == "__main__":
    sys.path.insert(0, __file__.rpartition("runtime")[0])
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4)
    import conftest  # noqa: F401
    from kernels import KERNELS, plain, prepare
    from support import assert_close, regression

    import residax as rx

    MESH = jax.make_mesh((2, 2), ("b", "other"))
    globals()[sys.argv[1]]()
