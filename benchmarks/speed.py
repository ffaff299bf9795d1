"""residax beside vectorised NumPy: python speed.py [--dtype float32] [--plot FILE] [KERNEL ...]

A kernel is a value of RESIDAX_KERNEL; by default "auto" and "jax". Each workload gets a new process, so that its first
call pays for everything but the imports. A second process finds the programs on disk. Every run has new data.
"""

import argparse
import json
import os
from collections.abc import Iterator

import jax
import numpy as np
from measuring import empty_cache, in_new_process, seconds, table
from threadpoolctl import threadpool_limits
from workloads import WORKLOADS

jax.config.update("jax_enable_x64", True)


def measure(name: str, dtype: str) -> str:
    np.ones(3_500_000)  # once it has freed so large a block, malloc keeps NumPy's temporaries and faults in no more
    work, results = WORKLOADS[name](dtype), []
    first = seconds(lambda: results.extend(work.ours()) or results)
    for ours, theirs in zip(results, work.numpy(), strict=True):
        if work.random:
            np.testing.assert_allclose(np.mean(ours), np.mean(theirs), rtol=0.03)
        else:
            tolerance = 1e-7 if dtype == "float64" else 1e-2
            np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance * np.abs(theirs).max())

    def on_new_data() -> tuple[float, float]:
        new = WORKLOADS[name](dtype)
        with threadpool_limits(1):
            return seconds(new.ours), seconds(new.numpy)

    ours, numpy = np.median([on_new_data() for _ in range(5)], axis=0)
    numpy = min(numpy, np.median([seconds(work.numpy) for _ in range(3)]))  # last, since idle BLAS threads spin
    return json.dumps([first, ours, numpy, work.models])


def rows(kernels: list[str], dtype: str, ratios: dict[str, list[float]]) -> Iterator[list[str]]:
    for name in WORKLOADS:
        cells = []
        for kernel in kernels:
            os.environ["RESIDAX_KERNEL"] = kernel
            with empty_cache():
                first, ours, numpy, models = in_new_process(f"import speed; print(speed.measure({name!r}, {dtype!r}))")
                later = in_new_process(f"import speed; print(speed.seconds(speed.WORKLOADS[{name!r}]({dtype!r}).ours))")
            ratios.setdefault(kernel, []).append(numpy / ours)
            even = f"{float(f'{models * (later - ours) / (numpy - ours):.2g}'):,.0f}" if numpy > ours else "never"
            cells += [f"{1000 * ours:,.0f}", f"{numpy / ours:.1f}", f"{first:.1f}", f"{later:.2f}"]
            cells.append(even if models > 1 else "-")
        yield [name, *cells]


def plot(ratios: dict[str, list[float]], path: str) -> None:
    from matplotlib.figure import Figure

    from residax.plots import style

    ax, height = Figure(figsize=(8, 5.5), layout="constrained").subplots(), 0.8 / len(ratios)
    for i, (kernel, values) in enumerate(ratios.items()):
        label = {"auto": "CPU kernel", "jax": "JAX alone"}.get(kernel, kernel)
        places = np.arange(len(values)) + (i + 0.5) * height - 0.4
        bars = ax.barh(places, values, height, color=(style.BLUE, style.SKY, style.GREY)[i], label=label)
        ax.bar_label(bars, fmt="%.1f", padding=2, fontsize=8)
    ax.set_yticks(range(len(WORKLOADS)), [name.replace("`", "") for name in WORKLOADS])
    ax.invert_yaxis()
    ax.legend(frameon=False)
    style.threshold(ax, 1, vertical=True)
    style.finish(ax, "Speed over vectorised NumPy, once compiled", "times as fast", "").savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("kernels", nargs="*", default=["auto", "jax"])
    parser.add_argument("--dtype", default="float64")
    parser.add_argument("--plot")
    given, ratios = parser.parse_args(), {}
    columns = "ms", "times NumPy", "first call, s", "in the next process, s", "which is ahead from"
    header = [f"{kernel}: {text}" for kernel in given.kernels for text in columns]
    table([f"{given.dtype} on {jax.default_backend()}", *header], rows(given.kernels, given.dtype, ratios))
    if given.plot:
        plot(ratios, given.plot)
