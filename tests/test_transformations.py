"""jit, vmap and batch axes give each model what it gets alone, and a kernel is traced once."""

import jax
import numpy as np
import pytest
from kernels import GRID, KERNELS, MODELS, each, grid, named, over_the_grid, prepared, stack
from support import assert_close

import residax as rx


def at(tree, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


@pytest.mark.slow
@each(KERNELS)
def test_jit_of_nested_vmap(kernel):
    results = over_the_grid(kernel).lower().compile()(kernel.select(grid()))
    for index, model in np.ndenumerate(GRID):
        assert_close(at(results, index), kernel(prepared(model)), atol=1e-11, label=model)


@each([kernel for kernel in KERNELS if len(kernel.arrays) > 1] + named("flag"))
def test_batch_axes_broadcast(kernel):
    """The first argument varies down the rows of the result, and the others along its columns."""
    first, *others = kernel.arrays
    rows = [kernel.select(prepared(model))[first] for model in ("plain", "leverage 1")]
    columns = [kernel.select(prepared(model)) for model in ("plain", "weighted", "masked")]
    results = kernel.run(stack(columns) | {first: at(stack(rows), np.s_[:, None])})
    for i, j in np.ndindex(2, 3 if others else 1):
        assert_close(at(results, (i, j)), kernel.run(columns[j] | {first: rows[i]}), atol=1e-11)


@each(KERNELS)
def test_new_values_trace_and_compile_nothing(kernel):
    events = []

    def listen(event, duration, **_):
        events.extend([event] if "/compile/" in event else [])

    inputs = [prepared(model) for model in MODELS]
    kernel(inputs[0])
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for model in inputs[1:]:
            kernel(model | {"level": np.array(0.8)})
        assert events == []
        jax.jit(lambda x: x).trace(1.0)
        assert events, "the listener should hear a trace"
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_one_design_serves_many_responses_under_vmap():
    data = prepared("leverage 1")
    responses = np.stack([data["y"], data["u"], np.ones_like(data["u"])])

    def cooks(y):
        return rx.cooks_distance(
            rx.fit(data["X"], y, weights=data["weights"], mask=data["mask"], columns=data["columns"])
        )

    assert_close(jax.vmap(cooks)(responses), np.stack([cooks(y) for y in responses]))
