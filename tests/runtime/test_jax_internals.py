"""What residax assumes of JAX beyond its promises. A failure here names the file to bring up to date."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

from residax.runtime import jaxprs, narrowing
from residax.runtime.precision import tracing
from residax.runtime.programs import once

TRANSFORMATIONS = {
    "jit": lambda f: jax.jit(f).trace(1.0),
    "vmap": lambda f: jax.vmap(f)(np.ones(2)),
    "grad": lambda f: jax.grad(f)(1.0),
    "jvp": lambda f: jax.jvp(f, (1.0,), (1.0,)),
    "eval_shape": lambda f: jax.eval_shape(f, 1.0),
    "checkpoint": lambda f: jax.checkpoint(f)(1.0),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_precision_knows_when_it_is_inside_a_transformation(name):
    seen = []

    def look():
        seen.append(tracing())

    def function(x):
        look()
        thread = threading.Thread(target=look)
        thread.start()
        thread.join()
        return x

    TRANSFORMATIONS[name](function)
    with jax.disable_jit():
        jax.jit(look)()
    assert (seen, tracing()) == ([True, False, False], False)


def test_jaxprs_rewrites_nested_calls_and_keeps_the_rest():
    def cosine(equation):
        return equation.replace(primitive=jax.lax.cos_p) if equation.primitive is jax.lax.sin_p else equation

    closed = jax.make_jaxpr(lambda x: (jax.jit(lambda x: 2 * jax.jit(jax.lax.sin)(x))(x), jax.jit(jax.lax.neg)(x)))(0.0)
    changed = jaxprs.rewritten(closed.jaxpr, cosine)
    assert jaxpr_as_fun(closed.replace(jaxpr=changed))(0.0)[0] == 2
    assert changed.eqns[1] is closed.eqns[1]
    assert jaxprs.rewritten(changed, cosine) is changed


def test_jaxprs_finds_the_users_constants_and_not_ours():
    top, called, looped = (np.full(2, value) for value in (2.0, 3.0, 5.0))

    def function(x):
        x = jax.jit(lambda x: x * called * 7.0)(x * top)
        return once(lambda x: x * 13.0, jax.lax.fori_loop(0, 2, lambda _, x: x * looped * 11.0, x))

    closed = jax.make_jaxpr(function)(np.ones(2))
    assert {float(np.max(value)) for value in jaxprs.constants(closed)} - {0, 1} == {2, 3, 5, 7, 11}
    assert [jaxprs.is_ours(equation) for equation in closed.eqns if jaxprs.callee(equation)] == [False, True]


@pytest.mark.parametrize("dtype", ["float64", "int64", "complex128"])
@pytest.mark.parametrize("shape", [(), (3,)])
def test_narrowing_recognises_jaxs_copy_of_an_array(dtype, shape):
    array = np.ones(shape, dtype)

    def copies():
        return narrowing.copies(jax.make_jaxpr(lambda: jax.lax.neg(array))())

    assert not copies()
    with jax.enable_x64(False):
        holder = jax.make_jaxpr(lambda: jax.lax.neg(array))()
    assert [copy.itemsize for copy in copies()] == [array.itemsize // 2]
    del holder


def test_narrowing_takes_no_array_of_the_users_for_a_copy(tmp_path):
    double, single = np.ones((3, 2)), np.ones((3, 2), "float32")
    np.save(tmp_path / "single.npy", single)
    mapped = np.load(tmp_path / "single.npy", mmap_mode="r")
    arrays = single, single[1:], single.T, single.view(np.recarray).copy(), mapped, np.asarray(jnp.asarray(single))

    def function():
        made = jnp.array(double.copy(), "float32"), jnp.asarray([1, 2], "int32"), double.astype("float32")
        return [jnp.negative(array) for array in (*arrays, *made, np.float32(2), np.array(2, "float32"))]

    assert not narrowing.copies(jax.make_jaxpr(lambda: (function(), jax.jit(function)()))())
