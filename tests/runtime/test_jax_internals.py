"""What residax assumes of JAX beyond its promises. A failure here names the file to bring up to date."""

import gc
import threading
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

import residax as rx
from residax.runtime import addresses
from residax.runtime.precision import tracing
from residax.runtime.running.programs import once
from residax.runtime.tracing import jaxprs, narrowing, traces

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


def test_jaxprs_tells_jaxs_own_functions_and_a_rule_for_vmap():
    own = jax.custom_batching.custom_vmap(jax.lax.neg)
    own.def_vmap(lambda size, batched, x: (-x, batched[0]))
    steps = jax.make_jaxpr(lambda x: (jnp.median(x), jax.jit(lambda x: -x)(x), own(x)))(np.ones(3)).eqns
    assert [jaxprs.is_jaxs(step) for step in steps] == [True, False, False]
    assert [jaxprs.has_own_batching(step) for step in steps] == [False, False, True]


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


@pytest.mark.cpu
def test_addresses_keep_their_memory_alive_for_as_long_as_xla_holds_them():
    results, stacks = [np.zeros(4)], [np.zeros(4)]
    alive = [weakref.ref(array) for array in (*results, *stacks)]
    places = jax.device_put(addresses.of_results(results, stacks))  # a running chunk holds this, and nothing else
    del results, stacks

    def survivors():
        jax.device_put(0)  # JAX drops what it has finished with at its next call
        gc.collect()
        return [array() is not None for array in alive]

    assert survivors() == [True, True]
    del places
    assert survivors() == [False, False]


def test_deferral_notes_our_calls_and_a_trace_makes_them():
    traced = traces.trace(lambda x: 2 * rx.fit(x[:, None], x * x).coef, np.ones(3))
    assert "residax_note" in str(traced.jaxpr) and "residax_solve" not in str(traced.jaxpr)
    assert traced([], np.ones(3))[0] == pytest.approx(2)


def test_jaxprs_retypes_an_argument_only_if_every_use_accepts_it():
    def retyped(function):
        jaxpr = jax.make_jaxpr(function)(1.0, 2.0).jaxpr
        return jaxprs.retyped(jaxpr, 0, addresses.ADDRESS, lambda equation, _: equation.primitive is jax.lax.neg_p)

    inner = jax.custom_jvp(lambda x: jax.lax.neg(x))
    inner.defjvp(lambda primals, tangents: (inner(*primals), -tangents[0]))
    assert retyped(lambda x, y: jax.jit(inner)(x) * y).invars[0].aval.dtype == np.uint32
    assert retyped(lambda x, y: jax.jit(inner)(x) * x) is None
    assert retyped(lambda x, y: (x, y)) is None
