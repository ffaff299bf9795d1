"""What residax runs on."""

import importlib
import platform

import jax

from residax.numerics import internals, library
from residax.runtime import hardware
from residax.runtime.cache import disk
from residax.runtime.precision import x64_is_on


def show_config() -> None:
    """Print the versions, the devices, which kernel factorises on a CPU, and where programs are kept. This starts JAX.

    The kernel is "avx512", "avx2" or "portable" if the compiled one is in use, and "jax" if not. To force one of the
    last three, set the environment variable `RESIDAX_KERNEL` before the first fit. `RESIDAX_CACHE` names another
    folder for compiled programs, or is "off". The last lines list any shortcut that this version of JAX does not allow.
    """
    kernel, devices = library.choice(), jax.devices()
    packages = map(importlib.import_module, ("residax", "jax", "jaxlib", "numpy"))  # a checkout has no metadata
    lines = {
        "versions": ", ".join(f"{package.__name__} {package.__version__}" for package in packages),
        "python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "devices": f"{len(devices)} x {devices[0].device_kind}, with x64 {'on' if x64_is_on() else 'off'}",
        "host": f"{hardware.cores()} cores, {hardware.host_bytes() / 2**30:,.1f} GiB",
        "CPU kernel": f"{kernel.name} ({kernel.reason})",
        "cache": disk.state(),
    }
    off = [f"{trick.name} ({trick.fault()}), so {trick.instead}" for trick in internals.TRICKS if trick.fault()]
    shown = [*lines.items(), *(("switched off", text) for text in off or ["nothing"])]
    print("\n".join(f"{name + ':':14}{text}" for name, text in shown))
