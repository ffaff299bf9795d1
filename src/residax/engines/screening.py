"""Many models from given data: stacks, candidate columns, and subsets of columns.

All three take `weights`, `mask`, `absorb` and `dtype` as `fit` does, and `chunk_size`, `devices` and `progress` as
`map_models` does. Every model gets what a separate `fit` would give it, with its own missing rows, rank and status.
With `family`, and perhaps `link`, `penalty` and `offset`, it gets what `glm` would.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from residax.core.fitting import as_data, attempt, read_rows, solve
from residax.core.generalized import AnyFit
from residax.core.model import Data, Fit, used
from residax.core.status import Status
from residax.diagnostics.summary import summarize
from residax.engines import shortcuts
from residax.engines.mapping import Devices, count_models, launch, read_schedule
from residax.engines.routes import Shortcut, Statistic, routes
from residax.engines.shortcuts import Attempt, Base
from residax.models.estimator import Estimator
from residax.models.estimators import read_estimator
from residax.models.objective import Start
from residax.runtime import placing
from residax.runtime.arrays import cast, finished
from residax.runtime.kernel import deliver
from residax.runtime.precision import arithmetic, tracing
from residax.runtime.reading.arguments import Flags, Numbers
from residax.runtime.reading.calls import Call, read_call
from residax.runtime.reading.groups import Absorbing
from residax.runtime.running import processes
from residax.runtime.running.chunks import host_view
from residax.runtime.running.feeding import picked
from residax.runtime.running.programs import Bound, once
from residax.runtime.stored import in_memory, left_on_disk

Arrays = dict[str, Any]

_SPECS = {
    "X": Numbers("n p"),
    "y": Numbers("n"),
    "weights": Numbers("n"),
    "mask": Flags("n"),
    "offset": Numbers("n"),
    "candidates": Numbers("n"),
    "columns": Flags("p"),
    "absorb": Absorbing("n"),
}


# From what is shared, the stacks, and whether the basis can be reweighted: a base fit and its shortcuts.
# Other rows or weights change what absorbed effects leave of the columns, so such models share nothing.
Prepare = Callable[[Arrays, Arrays, bool], tuple[Any, list[Shortcut]]]


def _screen(given: dict[str, Any], varying: str | None, prepare: Prepare) -> Any:
    """`given` has a screen's arguments. `varying` is the one that may differ between models, if not any."""
    schedule = read_schedule(given["chunk_size"], given["devices"], given["progress"])
    if given["family"] is None and given["offset"] is not None:
        raise ValueError("`offset` needs a `family`. For least squares, subtract it from `y`.")
    estimator = read_estimator(given["family"], given["link"], given["penalty"], absorbs=given["absorb"] is not None)
    absent = {name for name in ("weights", "mask", "offset", "absorb") if given[name] is None}
    arrays = {name: left_on_disk(value) for name, value in given.items() if name in _SPECS.keys() - absent}
    arrays |= {name: in_memory(arrays[name]) for name in arrays.keys() & {"columns", "absorb"}}
    call = read_call({**arrays, "dtype": given["dtype"]}, _SPECS)
    if call.batches.pop("absorb", ()):
        raise ValueError("The models of a screen share one `absorb`. For labels that differ, use `map_models`.")

    def on_arrays(*arrays: Any) -> Any:
        shared, stacks = _split(call._replace(arrays=dict(zip(call.arrays, arrays, strict=True))), varying)
        processes.require_same(schedule.devices, "shared data", (shared, estimator.name))
        if "linear" in estimator.offers:
            base, quick = prepare(shared, stacks, "columns" in estimator.offers)
            ways = routes(given["statistic"], _separate if quick and not tracing() else _hopeful, *quick)
        else:
            start = Bound(_shared_start, (estimator,))
            base = once(start, shared, None, brief=True) if "candidates" in stacks else None
            ways = routes(given["statistic"], _iterated, *[(_hasty, None)] * estimator.can_hurry, static=(estimator,))
        dtypes = {name: _SPECS[name].dtype(call.dtype) for name in stacks}
        return launch(ways, (shared, base), stacks, schedule, dtypes)

    with arithmetic(call.dtype):
        return deliver(placing.apart(schedule.devices, on_arrays, *call.arrays.values()), call.kind)


def screen(
    X: Any,
    y: Any,
    *,
    weights: Any = None,
    mask: Any = None,
    absorb: Any = None,
    family: str | None = None,
    link: str | None = None,
    penalty: str | None = None,
    offset: Any = None,
    statistic: Statistic = summarize,
    dtype: DTypeLike | None = None,
    chunk_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Any:
    """`statistic` of each of B models. Any of the arrays may have a first axis of length B.

    One design (n, p) under many responses, weights or masks is factorised once. Stacks may be memory maps, or h5py
    or zarr arrays, and are then read a chunk at a time.

    >>> Y = np.random.default_rng(0).normal(size=(1000, 50))
    >>> rx.screen(savings.X, Y)["max_cooks_distance"].shape
    (1000,)
    """
    return _screen(locals(), None, _for_stacks)


def _for_stacks(shared: Arrays, stacks: Arrays, reweights: bool) -> tuple[Any, list[Shortcut]]:
    if "X" in stacks:
        return None, [] if not reweights or tracing() or placing.has_kernel() else [(_ordinary, None)]
    n, p = shared["X"].shape
    ways: list[Shortcut] = [(_new_response, n)] if set(stacks) == {"y"} and mostly_complete(stacks["y"]) else []
    return _with_base(shared, ways + [(_new_weights, n + p * p)] * reweights)


def screen_candidates(
    X: Any,
    y: Any,
    candidates: Any,
    *,
    weights: Any = None,
    mask: Any = None,
    absorb: Any = None,
    family: str | None = None,
    link: str | None = None,
    penalty: str | None = None,
    offset: Any = None,
    statistic: Statistic = summarize,
    dtype: DTypeLike | None = None,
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
    return _screen(locals(), "candidates", _for_candidates)


def _for_candidates(shared: Arrays, stacks: Arrays, reweights: bool) -> tuple[Any, list[Shortcut]]:
    n, p = shared["X"].shape
    ways: list[Shortcut] = [(_new_candidate, n)] if mostly_complete(stacks["candidates"]) else []
    return _with_base(shared, ways + [(_new_gappy_candidate, n + p * p)] * reweights)


def screen_subsets(
    X: Any,
    y: Any,
    columns: Any,
    *,
    weights: Any = None,
    mask: Any = None,
    absorb: Any = None,
    family: str | None = None,
    link: str | None = None,
    penalty: str | None = None,
    offset: Any = None,
    statistic: Statistic = summarize,
    dtype: DTypeLike | None = None,
    chunk_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Any:
    """`statistic` of the model that has the columns marked in each row of `columns` (B, p). See `all_subsets`.

    A subset uses every row that is complete in its own columns. To compare AIC between subsets of incomplete data,
    pass a `mask` of the rows that are complete in all.

    >>> columns = rx.all_subsets(5, forced=[0])
    >>> columns[rx.screen_subsets(savings.X, savings.y, columns)["aic"].argmin()]
    array([ True,  True,  True, False,  True])
    """
    return _screen(locals(), "columns", _for_subsets)


def _for_subsets(shared: Arrays, stacks: Arrays, reweights: bool) -> tuple[Any, list[Shortcut]]:
    if not reweights:
        return None, []
    (n, p), base = shared["X"].shape, once(_subset_base, shared, stacks["columns"].all(axis=0), brief=True)
    return base, [(_new_columns, n + p * p)]


def _split(call: Call, only: str | None) -> tuple[Arrays, Arrays]:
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
    arrays = {name: call.arrays[name] for name in call.batches}
    stacks = {k: a for k, a in arrays.items() if call.batches[k] and (a.shape[0] != 1 or lengths == {1})}
    count_models({f"`{name}`": stack.shape for name, stack in stacks.items()})
    shared = {k: a[0] if call.batches[k] else in_memory(a) for k, a in arrays.items() if k not in stacks}
    shared = {k: cast(a, _SPECS[k].dtype(call.dtype) or a.dtype) for k, a in shared.items()}
    return shared | {"absorb": call.arrays.get("absorb")}, stacks


def mostly_complete(stack: Any) -> bool:
    """Whether enough of a sample of the models is complete for their shortcut to be worth compiling and trying."""
    if tracing():
        return False
    rows, dtype = slice(None, None, max(1, len(stack) // 32)), stack.dtype if stack.dtype.kind == "f" else "float32"
    return bool(np.isnan(finished(picked(host_view(stack), rows, np.dtype(dtype)))).any(axis=1).mean() < 0.75)


def _data(arrays: Arrays) -> Data:
    X = arrays["X"]
    if "candidates" in arrays:
        X = jnp.concatenate([X, arrays["candidates"][:, None]], axis=1)
    return as_data(X, arrays["y"], arrays.get("weights"), arrays.get("mask"), arrays.get("columns"), arrays["absorb"])


def _with_base(shared: Arrays, ways: list[Shortcut]) -> tuple[Base | None, list[Shortcut]]:
    return once(_base, shared, brief=True) if ways else None, ways


def _base(shared: Arrays) -> Base:
    return Base.of(solve(_data({"y": jnp.zeros_like(shared["X"][:, 0]), **shared})))


def _subset_base(shared: Arrays, always: Array) -> Base:
    """Rows are settled by the columns that every subset has. A column that lacks more is left to separate fits."""
    data = read_rows(_data({**shared, "columns": always}))
    return Base.of(solve(data._replace(columns=jnp.isfinite(used(data, data.X)).all(axis=0))))


def _separate(shared: tuple[Arrays, Any], own: Arrays) -> Fit:
    return solve(_data(shared[0] | own))


def _hopeful(shared: tuple[Arrays, Any], own: Arrays) -> Fit:
    """For models that no shortcut has turned down."""
    return solve(_data(shared[0] | own), hopeful=True)


def _ordinary(shared: tuple[Arrays, Any], own: Arrays) -> Attempt:
    return attempt(_data(shared[0] | own))


def _shared_start(shared: Arrays, _: None, estimator: Estimator[Any]) -> Start | None:
    return estimator.start(estimator.fit(_data(shared), shared.get("offset")))


def _iterated(shared: tuple[Arrays, Any], own: Arrays, estimator: Estimator[Any], hasty: bool = False) -> AnyFit:
    arrays = shared[0] | own
    return estimator.fit(_data(arrays), arrays.get("offset"), shared[1], hasty=hasty)


def _hasty(shared: tuple[Arrays, Any], own: Arrays, estimator: Estimator[Any]) -> tuple[AnyFit, Array]:
    """The few models that need many steps are left for later, so that the others of their chunk do not wait."""
    fit = _iterated(shared, own, estimator, hasty=True)
    return fit, fit.status & int(Status.NOT_CONVERGED) == 0


def _new_response(shared: tuple[Arrays, Base], own: Arrays) -> Attempt:
    return shortcuts.with_response(shared[1], own["y"])


def _new_weights(shared: tuple[Arrays, Base], own: Arrays) -> Attempt:
    return shortcuts.with_weights(shared[1], read_rows(_data(shared[0] | own)))


def _new_candidate(shared: tuple[Arrays, Base], own: Arrays) -> Attempt:
    return shortcuts.with_candidate(shared[1], own["candidates"])


def _new_gappy_candidate(shared: tuple[Arrays, Base], own: Arrays) -> Attempt:
    return shortcuts.with_gappy_candidate(shared[1], own["candidates"])


def _new_columns(shared: tuple[Arrays, Base], own: Arrays) -> Attempt:
    return shortcuts.with_columns(shared[1], own["columns"])
