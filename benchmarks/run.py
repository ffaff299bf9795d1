"""Run the benchmarks, each in a new process: python benchmarks/run.py [NAME ...]

They use whatever device JAX finds, and print Markdown tables. Run nothing else meanwhile.
"""

import os
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

SCRIPTS = (
    "speed",
    "device",
    "peers",
    "latency",
    "scaling",
    "robust",
    "glm",
    "scans",
    "omics",
    "panels",
    "long_tables",
    "draws",
    "studies",
    "reports",
    "accuracy",
    "error_rates",
    "robust_rates",
    "panel_rates",
    "break_rates",
    "scan_rates",
    "glm_rates",
    "firth_rates",
    "study_errors",
    "advice",
)

if __name__ == "__main__":
    packages = ", ".join(f"{name} {version(name)}" for name in ("residax", "jax", "numpy", "statsmodels"))
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, {packages}", flush=True)
    for name in sys.argv[1:] or SCRIPTS:
        print(f"\n## {name}", flush=True)
        subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")], check=True)
