"""Many models from given data: stacks, candidate columns, and subsets of columns.

All three take `weights`, `mask` and `dtype` as `fit` does, and `chunk_size`, `devices` and `progress` as `map_models`
does. Every model gets what a separate `fit` would give it, with its own missing rows, rank and status.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from residax.core.arguments import Flags, Numbers
from residax.core.arrays import cast
from residax.core.chunks import Route, Schedule
from residax.core.fitting import read_rows, solve
from residax.core.kernel import Call, deliver, read_call
from residax.core.model import Data, Fit, used
from residax.core.precision import arithmetic
from residax.core.programs import once
from residax.diagnostics.summary import summarize
from residax.engines import shortcuts
from residax.engines.mapping import Devices, count_models, launch, read_schedule
from residax.engines.routes import Statistic, routes
from residax.engines.shortcuts import Attempt, Base

Arrays = dict[str, Any]

_SPECS = {
    "X": Numbers("n p"),
    "y": Numbers("n"),
    "weights": Numbers("n"),
    "mask": Flags("n"),
    "candidates": Numbers("n"),
    "columns": Flags("p"),
}


def screen(
    X: Any,
    y: Any,
    *,
    weights: Any = None,
    mask: Any = None,
    statistic: Statistic = summarize,
    dtype: Any = None,
    chunk_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Any:
    """`statistic` of each of B models. Any of `X`, `y`, `weights` and `mask` may have a first axis of length B.

    One design (n, p) under many responses, weights or masks is factorised once. Stacks may be memory maps.

    >>> Y = np.random.default_rng(0).normal(size=(1000, 50))
    >>> rx.screen(savings.X, Y)["max_cooks_distance"].shape
    (1000,)
    """
    schedule = read_schedule(chunk_size, devices, progress)
    call = _read(dtype, X=X, y=y, weights=weights, mask=mask)
    with arithmetic(call.dtype):
        shared, stacks = _split(call)
        if "X" in stacks:
            return _run(call, routes(statistic, _separate), (shared, None), stacks, schedule)
        n, p = shared["X"].shape
        ways = [(_new_response, n)] if set(stacks) == {"y"} else []
        ways.append((_new_weights, n + p * p))
        return _run(call, routes(statistic, _separate, *ways), (shared, once(_base, shared)), stacks, schedule)


def screen_candidates(
    X: Any,
    y: Any,
    candidates: Any,
    *,
    weights: Any = None,
    mask: Any = None,
    statistic: Statistic = summarize,
    dtype: Any = None,
    chunk_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Any:
    """`statistic` of the model that has `X`, and one row of `candidates` (B, n) as its last column.

    >>> Z = np.random.default_rng(0).normal(size=(1000, 50))
    >>> def t(fit):
    ...     return rx.coefficient_table(fit).statistic[-1]
    >>> rx.screen_candidates(savings.X, savings.y, Z, statistic=t).shape
    (1000,)
    """
    schedule = read_schedule(chunk_size, devices, progress)
    call = _read(dtype, X=X, y=y, candidates=candidates, weights=weights, mask=mask)
    with arithmetic(call.dtype):
        shared, stacks = _split(call, only="candidates")
        ways = routes(statistic, _separate, (_new_candidate, len(shared["y"])))
        return _run(call, ways, (shared, once(_shared_fit, shared)), stacks, schedule)


def screen_subsets(
    X: Any,
    y: Any,
    columns: Any,
    *,
    weights: Any = None,
    mask: Any = None,
    statistic: Statistic = summarize,
    dtype: Any = None,
    chunk_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Any:
    """`statistic` of the model that has the columns marked in each row of `columns` (B, p). See `all_subsets`.

    A subset uses every row that is complete in its own columns. To compare AIC between subsets of data with gaps,
    pass a `mask` of the rows that are complete in all.

    >>> columns = rx.all_subsets(5, forced=[0])
    >>> columns[rx.screen_subsets(savings.X, savings.y, columns)["aic"].argmin()]
    array([ True,  True,  True, False,  True])
    """
    schedule = read_schedule(chunk_size, devices, progress)
    call = _read(dtype, X=X, y=y, columns=columns, weights=weights, mask=mask)
    with arithmetic(call.dtype):
        shared, stacks = _split(call, only="columns")
        n, p = shared["X"].shape
        base = once(_subset_base, shared, stacks["columns"].all(axis=0))
        shortcut = _orthogonal_columns if base.orthogonal else _new_columns
        return _run(call, routes(statistic, _separate, (shortcut, n + p * p)), (shared, base), stacks, schedule)


def _read(dtype: Any, **given: Any) -> Call:
    optional = ("weights", "mask")
    return read_call({**{k: v for k, v in given.items() if v is not None or k not in optional}, "dtype": dtype}, _SPECS)


def _split(call: Call, only: str | None = None) -> tuple[Arrays, Arrays]:
    """What the models share, and the stacks, which are not read here."""
    for name, batch in call.batches.items():
        axes = ", ".join(_SPECS[name].axes.split())
        if len(batch) > 1 or (name == only and not batch):
            raise ValueError(
                f"`{name}` must have shape (B, {axes}), a row for each model; got {call.arrays[name].shape}."
            )
        if batch and only not in (None, name):
            raise ValueError(
                f"Only `{only}` may differ between models, so `{name}` must have shape ({axes}). See `screen`."
            )
    lengths = {batch[0] for batch in call.batches.values() if batch}
    if not lengths:
        raise ValueError("No argument has an axis of models. Pass a stack such as y of shape (B, n), or use `rx.fit`.")
    stacks = {k: a for k, a in call.arrays.items() if call.batches[k] and (len(a) != 1 or lengths == {1})}
    count_models({f"`{name}`": stack.shape for name, stack in stacks.items()})
    shared = {k: a[0] if call.batches[k] else a for k, a in call.arrays.items() if k not in stacks}
    return {name: cast(array, _SPECS[name].dtype(call.dtype)) for name, array in shared.items()}, stacks


def _run(call: Call, ways: list[Route], shared: Any, stacks: Arrays, schedule: Schedule) -> Any:
    dtypes = {name: _SPECS[name].dtype(call.dtype) for name in stacks}
    return deliver(launch(ways, shared, stacks, schedule, dtypes), call.kind)


def _data(arrays: Arrays) -> Data:
    X = arrays["X"]
    if "candidates" in arrays:
        X = jnp.concatenate([X, arrays["candidates"][:, None]], axis=1)
    return read_rows(X, arrays["y"], arrays.get("weights"), arrays.get("mask"), arrays.get("columns"))


def _shared_fit(shared: Arrays) -> Fit:
    return solve(_data({"y": jnp.zeros_like(shared["X"][:, 0]), **shared}))


def _base(shared: Arrays) -> Base:
    return Base.of(_shared_fit(shared))


def _subset_base(shared: Arrays, always: Array) -> Base:
    """Rows are settled by the columns that every subset has. A column with further gaps is left to separate fits."""
    data = _data({**shared, "columns": always})
    return Base.of(solve(data._replace(columns=jnp.isfinite(used(data, data.X)).all(axis=0))))


def _separate(shared: tuple[Arrays, Any], own: Arrays) -> Fit:
    return solve(_data(shared[0] | own))


def _new_response(shared: tuple[Arrays, Base], own: Arrays) -> Attempt:
    return shortcuts.with_response(shared[1].fit, own["y"])


def _new_weights(shared: tuple[Arrays, Base], own: Arrays) -> Attempt:
    return shortcuts.with_weights(shared[1], _data(shared[0] | own))


def _new_candidate(shared: tuple[Arrays, Fit], own: Arrays) -> Attempt:
    return shortcuts.with_candidate(shared[1], own["candidates"])


def _new_columns(shared: tuple[Arrays, Base], own: Arrays) -> Attempt:
    return shortcuts.with_columns(shared[1], own["columns"], orthogonal=False)


def _orthogonal_columns(shared: tuple[Arrays, Base], own: Arrays) -> Attempt:
    return shortcuts.with_columns(shared[1], own["columns"], orthogonal=True)
