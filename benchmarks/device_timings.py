"""What `device.py` times. The data lie on the device, and each model gives its largest Cook's distance and its PRESS.

The scans give their whole table, and their rivals one column of it.
The rivals solve the normal equations, and know nothing of weights, missing values, aliasing or gross outliers.
"""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from measuring import medians

import residax as rx

N, P, PERMUTATIONS = 500, 10, 999
ON_CPU = jax.default_backend() == "cpu"
STACKED, SHARING = (2_000, 20_000) if ON_CPU else (20_000, 200_000)


def worst(fit: rx.Fit) -> tuple[Any, Any]:
    summary = rx.summarize(fit)
    return summary["max_cooks_distance"], summary["press"]


def _of_cases(xp: Any, h: Any, e: Any, p: int) -> tuple[Any, Any]:
    d = e / (1 - h)
    return xp.amax(d * d * h, -1) * (N - p) / (p * (e * e).sum(-1)), (d * d).sum(-1)


def _hat(xp: Any, X: Any) -> tuple[Any, Any]:
    pulls = X @ xp.linalg.inv(X.mT @ X)
    return pulls, (pulls * X).sum(-1)


def of_stack(xp: Any, X: Any, y: Any) -> tuple[Any, Any]:
    pulls, h = _hat(xp, X)
    return _of_cases(xp, h, y - (X @ (pulls.mT @ y[..., None]))[..., 0], P)


def of_responses(xp: Any, X: Any, Y: Any) -> tuple[Any, Any]:
    pulls, h = _hat(xp, X)
    return _of_cases(xp, h, Y - Y @ pulls @ X.mT, P)


def of_candidates(xp: Any, X: Any, y: Any, Z: Any) -> tuple[Any, Any]:
    pulls, h = _hat(xp, X)
    e, q = y - y @ pulls @ X.mT, Z - Z @ pulls @ X.mT
    q = q / xp.sqrt((q * q).sum(-1))[:, None]
    return _of_cases(xp, h + q * q, e - q * (q @ e)[:, None], P + 1)


def of_resamples(xp: Any, X: Any, y: Any, rows: Any) -> tuple[Any, Any]:
    return of_stack(xp, X[rows], y[rows])


class Workload(NamedTuple):
    ours: Callable[..., Any]
    rival: Callable[..., Any]
    data: Callable[[np.random.Generator], tuple[np.ndarray, ...]]
    draws: bool = False  # ours draws its own, so only the medians compare


def _designs(rng: np.random.Generator, *models: int) -> tuple[np.ndarray, np.ndarray]:
    X = rng.standard_normal((*models, N, P))
    X[..., 0] = 1
    return X, X[..., 1] + rng.standard_normal((*models, N))


def _resampled(X: Any, y: Any, rows: Any) -> Any:
    return rx.bootstrap(jax.random.key(0), rx.fit(X, y), worst, n_resamples=len(rows), progress=False).replicates


def _generate(key: jax.Array) -> tuple[Any, Any]:
    Z = jax.random.normal(key, (N, P))
    return Z.at[:, 0].set(1), Z[:, 0] + Z[:, 1]


def _simulated(X: Any, _: Any) -> Any:
    return rx.simulate(jax.random.key(0), _generate, worst, n_replicates=len(X), dtype=X.dtype, progress=False)


def _table(X: Any, y: Any) -> dict[str, np.ndarray]:
    return {f"x{j}": column for j, column in enumerate(np.asarray(X).T[1:])} | {"y": np.asarray(y)}


def _variants(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    return _designs(rng)[0], 1.0 * (rng.random(N) < 0.1), rng.binomial(2, 0.2, (N, SHARING)).astype("int8")


def _scored(X: Any, y: Any, G: Any) -> Any:
    options = {"family": "binomial", "test": "score", "follow_up": 0, "dtype": X.dtype}
    return [rx.scan("y ~ .", _table(X, y), candidates=G, **options)["statistic"] ** 2 + 1]


def of_scores(xp: Any, X: Any, y: Any, G: Any) -> Any:
    """With no saddlepoint tails."""
    eta, G = 0 * y, G * y.max()
    for _ in range(8):
        w = (mean := 1 / (1 + xp.exp(-eta))) * (1 - mean)
        inverse = xp.linalg.inv((X.mT * w) @ X)
        eta = eta + X @ (inverse @ (X.mT @ (y - mean)))
    C = (X.mT * w) @ G
    return [((y - mean) @ G) ** 2 / (w @ (G * G) - (C * (inverse @ C)).sum(0)) + 1]


def _to_permute(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    return *_designs(rng), rng.standard_normal((N, STACKED)), rng.random((PERMUTATIONS, N)).argsort(axis=1)


def _permuted(X: Any, y: Any, Z: Any, orders: Any) -> Any:
    table = rx.scan("y ~ .", _table(X, y), candidates=Z, n_permutations=len(orders), key=jax.random.key(0))
    return [table["fwer_pvalue"]]


def of_permutations(xp: Any, X: Any, y: Any, Z: Any, orders: Any) -> Any:
    pulls, _ = _hat(xp, X)

    def unit(rows: Any) -> Any:
        rows = rows - rows @ pulls @ X.mT
        return rows / xp.sqrt((rows * rows).sum(-1))[..., None]

    e, F = unit(y), unit(Z.mT)
    larger = xp.amax(abs(unit(e[orders]) @ F.mT), -1) >= abs(F @ e)[:, None]
    return [(larger.sum(-1) + 1) / (len(orders) + 1)]


_screen = functools.partial(rx.screen, statistic=worst, progress=False)
WORKLOADS = {
    f"`screen`, {STACKED:,} designs": Workload(_screen, of_stack, lambda rng: _designs(rng, STACKED)),
    f"your own `vmap`, {STACKED:,} designs": Workload(
        jax.jit(jax.vmap(lambda X, y: worst(rx.fit(X, y, dtype=X.dtype)))), of_stack, lambda rng: _designs(rng, STACKED)
    ),
    f"`screen`, {SHARING:,} responses": Workload(
        _screen, of_responses, lambda rng: (_designs(rng)[0], rng.standard_normal((SHARING, N)))
    ),
    f"{SHARING:,} candidates": Workload(
        functools.partial(rx.screen_candidates, statistic=worst, progress=False),
        of_candidates,
        lambda rng: (*_designs(rng), rng.standard_normal((SHARING, N))),
    ),
    f"{STACKED:,} resamples": Workload(
        _resampled, of_resamples, lambda rng: (*_designs(rng), rng.integers(N, size=(STACKED, N))), draws=True
    ),
    f"{STACKED:,} simulated models": Workload(_simulated, of_stack, lambda rng: _designs(rng, STACKED), draws=True),
    f"the score test of {SHARING:,} int8 candidates": Workload(_scored, of_scores, _variants),
    f"{PERMUTATIONS:,} permutations of {STACKED:,} candidates": Workload(
        _permuted, of_permutations, _to_permute, draws=True
    ),
}


def _in_torch(rival: Callable[..., Any], data: list[np.ndarray]) -> Callable[[], Any] | None:
    """None unless PyTorch is there, and can use the same kind of device."""
    if not importlib.util.find_spec("torch"):
        return None
    import torch

    if not (ON_CPU or torch.cuda.is_available()):
        return None
    tensors = [torch.tensor(array, device="cpu" if ON_CPU else "cuda") for array in data]
    return lambda: [part.cpu().numpy() for part in rival(torch, *tensors)]


def time_workload(name: str, dtype: str, rounds: int = 5) -> dict[str, Any]:
    """Seconds for us, plain JAX and perhaps PyTorch, whose answers must agree; and the bytes of the input."""
    work = WORKLOADS[name]
    data = [a.astype(dtype) if a.dtype.kind == "f" else a for a in work.data(np.random.default_rng())]
    arrays, plain = jax.device_put(data), jax.jit(functools.partial(work.rival, jnp))
    runs = [lambda: jax.device_get(work.ours(*arrays)), lambda: jax.device_get(plain(*arrays))]
    runs += filter(None, [rounds and _in_torch(work.rival, data)])
    with jax.default_matmul_precision("highest"):
        ours, *theirs = (np.median(run(), axis=1) if work.draws else np.array(run()) for run in runs)
        for found in theirs:
            np.testing.assert_allclose(ours, found, rtol=0.05 if work.draws else 1e-2 if dtype == "float32" else 1e-8)
        seconds = medians(*runs, rounds=rounds).tolist() if rounds else []
        return {"seconds": seconds, "bytes": 0 if work.draws else sum(a.nbytes for a in data)}


def copy_rates() -> list[float]:
    """Bytes a second that the device reads and writes together, and that the host sends it."""
    host = np.ones(2**25 if ON_CPU else 2**27, np.float32)
    state, add = [jax.device_put(host) + 0], jax.jit(lambda a: a + 1, donate_argnums=0)

    def again() -> Any:
        for _ in range(10):  # or a card's time would be mostly that of starting
            state[0] = add(state[0])
        return state[0]

    again()
    within, across = medians(again, lambda: jax.device_put(host))
    return [20 * host.nbytes / within, host.nbytes / across]
