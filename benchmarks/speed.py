"""residax beside vectorised NumPy and the machine's limit: python speed.py [--plot FILE] [float64] [float32]"""

import argparse
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from measuring import compile_times, medians, peak_bytes, seconds, table
from threadpoolctl import threadpool_limits
from workloads import WORKLOADS, Workload, traffic

jax.config.update("jax_enable_x64", True)


def check(work: Workload, dtype: str) -> None:
    for ours, theirs in zip(work.ours(), work.numpy(), strict=True):
        if work.random:
            np.testing.assert_allclose(np.mean(ours), np.mean(theirs), rtol=0.03)
        else:
            tolerance = 1e-9 if dtype == "float64" else 1e-3
            np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance * np.abs(theirs).max())


def product_rate(dtype: str) -> float:
    """Multiply-adds a second in one large matrix product, which nothing on this machine beats."""
    A = np.ones((2000, 2000), dtype)
    return 2000**3 / min(seconds(lambda: A @ A) for _ in range(3))


def measure(dtype: str, ratios: dict[str, float]) -> Iterator[list[Any]]:
    rate = product_rate(dtype)
    for name, build in WORKLOADS.items():
        work = build(dtype)
        with compile_times() as compiling:
            check(work, dtype)

        def one_thread(work: Workload = work) -> Any:
            with threadpool_limits(1):
                return work.numpy()

        threaded = min(seconds(work.numpy) for _ in range(2))  # apart, since idle BLAS threads spin for a while
        ours, numpy, moving = medians(work.ours, one_thread, traffic(work, dtype), rounds=5)
        numpy, limit = min(numpy, threaded), max(moving, work.products / rate)
        ratios[name] = numpy / ours
        times = (f"{1000 * time:,.0f}" for time in (ours, numpy, limit))
        costs = f"{sum(compiling):.1f}", f"{peak_bytes(work.ours) / 1e6:,.0f}"
        yield [name, *times, f"{numpy / ours:.1f}", f"{ours / limit:.1f}", *costs]


def plot(ratios: dict[str, dict[str, float]], path: str) -> None:
    from matplotlib.figure import Figure

    from residax.plots import style

    ax, height = Figure(figsize=(7, 4), layout="constrained").subplots(), 0.8 / len(ratios)
    for i, (dtype, values) in enumerate(ratios.items()):
        places = np.arange(len(values)) + (i + 0.5) * height - 0.4
        bars = ax.barh(places, list(values.values()), height, color=(style.BLUE, style.SKY)[i], label=dtype)
        ax.bar_label(bars, fmt="%.1f", padding=2, fontsize=8)
    ax.set_yticks(range(len(WORKLOADS)), list(WORKLOADS))
    ax.invert_yaxis()
    ax.legend(frameon=False)
    style.threshold(ax, 1, vertical=True)
    style.finish(ax, "Speed over vectorised NumPy in the same dtype", "times as fast", "").savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("dtypes", nargs="*", default=["float64", "float32"])
    parser.add_argument("--plot")
    arguments, ratios = parser.parse_args(), {}
    for dtype in arguments.dtypes:
        header = ["residax, ms", "NumPy, ms", "limit, ms", "times NumPy", "times the limit", "compile, s", "peak, MB"]
        table([f"{dtype} on {jax.default_backend()}", *header], measure(dtype, ratios.setdefault(dtype, {})))
    if arguments.plot:
        plot(ratios, arguments.plot)
