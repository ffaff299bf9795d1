"""The package's files as they were when it was imported. An upgrade can replace them under a running process."""

import functools
import hashlib
import sys
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from types import ModuleType


def _digest(folder: Traversable) -> str:
    code = hashlib.sha256()
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith((".py", ".pyc", ".so")):
            code.update(entry.name.encode() + hashlib.sha256(entry.read_bytes()).digest())
        elif entry.name != "__pycache__" and entry.is_dir():
            code.update(_digest(entry).encode())
    return code.hexdigest()


def _on_disk() -> str | None:
    try:
        return _digest(resources.files("residax"))
    except OSError:  # in the middle of an upgrade
        return None


DIGEST = _on_disk()


def of_modules(*modules: ModuleType) -> str:
    """The digest of their files, whatever line endings a checkout has given them."""
    files = (resources.files(str(module.__package__)) / Path(str(module.__file__)).name for module in modules)
    return hashlib.sha256(b"".join(file.read_bytes().replace(b"\r\n", b"\n") for file in files)).hexdigest()


def is_running() -> bool:
    """Whether `DIGEST` describes the code that has been loaded. Some modules are loaded only when they are needed."""
    return _is_unchanged(sum(name.startswith("residax.") for name in list(sys.modules)))


@functools.cache
def _is_unchanged(modules: int) -> bool:
    return DIGEST is not None and _on_disk() == DIGEST
