"""Optional packages."""

import importlib
from types import ModuleType


def require(module: str, feature: str) -> ModuleType:
    """Import a package of the `report` extra, or say what to install."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"{feature} needs {module.partition('.')[0]}, which comes with the extra residax[report]. "
            'In a checkout of residax, run: pip install ".[report]"'
        ) from error
