"""All that residax takes from JAX beyond its stable interface, and whether each trick that rests on it still works.

We set no upper bound on JAX, so a name that has gone must not stop the import. It becomes a class that raises when it
is used. Each trick has a check, which runs before its first use. If that fails, we warn and take a plain, slower way.
"""

import contextlib
import importlib
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import jax

T = TypeVar("T")

lost: list[str] = []


def _find(path: str) -> Any:
    module, _, name = path.rpartition(".")
    with contextlib.suppress(ImportError, AttributeError):
        return getattr(importlib.import_module(module), name)

    def refuse(*_: Any, **__: Any) -> Any:
        raise AttributeError(f"it has no {path}")

    lost.append(path)
    return type("Lost", (type,), {"__call__": refuse, "__setitem__": refuse})(name, (), {})


if TYPE_CHECKING:
    from jax.core import ShapedArray as ShapedArray
    from jax.extend.core import ClosedJaxpr as ClosedJaxpr
    from jax.extend.core import Jaxpr as Jaxpr
    from jax.extend.core import JaxprEqn as JaxprEqn
    from jax.extend.core import Literal as Literal
    from jax.extend.core import Primitive as Primitive
    from jax.extend.core import Var as Var
else:
    ShapedArray = _find("jax.core.ShapedArray")
    ClosedJaxpr = _find("jax.extend.core.ClosedJaxpr")
    Jaxpr = _find("jax.extend.core.Jaxpr")
    JaxprEqn = _find("jax.extend.core.JaxprEqn")
    Literal = _find("jax.extend.core.Literal")
    Primitive = _find("jax.extend.core.Primitive")
    Var = _find("jax.extend.core.Var")

check_jaxpr = _find("jax.extend.core.check_jaxpr")
jaxpr_as_fun = _find("jax.extend.core.jaxpr_as_fun")
jaxprs_in_params = _find("jax.extend.core.jaxprs_in_params")
trace_state = _find("jax.extend.core.get_opaque_trace_state")
batching_rules = _find("jax.interpreters.batching.primitive_batchers")
lower_fun = _find("jax.interpreters.mlir.lower_fun")
register_lowering = _find("jax.interpreters.mlir.register_lowering")
dce_jaxpr = _find("jax.interpreters.partial_eval.dce_jaxpr")
dce_rules = _find("jax.interpreters.partial_eval.dce_rules")
Format = _find("jax.experimental.layout.Format")
Layout = _find("jax.experimental.layout.Layout")
with_layout_constraint = _find("jax.experimental.layout.with_layout_constraint")
deserialize_and_load = _find("jax.experimental.serialize_executable.deserialize_and_load")
serialize = _find("jax.experimental.serialize_executable.serialize")
_Tracer = _find("jax.core.Tracer")


def is_tracer(value: object) -> bool:
    if lost:
        return isinstance(value, jax.Array) and any(kind.__name__ == "Tracer" for kind in type(value).__mro__)
    return isinstance(value, _Tracer)


def is_jaxs(value: object) -> bool:
    """Whether one of JAX's own modules holds it. If they move, the answer is no."""
    modules = (module for name, module in list(sys.modules.items()) if name.startswith("jax._src."))
    return any(held is value for module in modules for held in list(vars(module).values()))


def is_partitionable(equation: JaxprEqn) -> bool:
    """Whether a step draws its random bits in today's way. JAX means to drop the other, and its setting."""
    with equation.ctx.manager:  # the settings under which it was traced
        return bool(getattr(jax.config, "jax_threefry_partitionable", True))


def apart(function: Callable[[], T]) -> T:
    """Its result outside any transformation and any scope of JAX's settings, since those belong to a thread."""
    outcome: list[Any] = []

    def run() -> None:
        try:
            outcome.extend((function(), None))
        except Exception as error:
            outcome.extend((None, error))

    thread = threading.Thread(target=run, name="residax")
    try:
        thread.start()
    except RuntimeError:  # Python is ending, or the system allows no more
        return function()
    thread.join()
    result: T = outcome[0]
    if outcome[1] is not None:
        raise outcome.pop()
    return result


# Runs a named check, unless it has passed with this JAX before. `runtime.cache` puts one here that uses the disk.
remembered: Callable[[str, Callable[[], bool]], bool] = lambda _, check: check()  # noqa: E731


class Trick:
    """A use of JAX's internals. The code that uses it gives it a check, and asks whether it `works`."""

    def __init__(self, name: str, instead: str, *needs: "Trick") -> None:
        self.name, self.instead, self._needs = name, instead, needs
        self._check: Callable[[], bool]
        self._fault: str | None = None  # "" once it is known to work
        self._told = False
        TRICKS.append(self)

    def check(self, function: Callable[[], bool]) -> None:
        """A decorator, for a check that only traces. It runs once in a process."""
        self._check = lambda: apart(function)

    def slow_check(self, function: Callable[[], bool]) -> None:
        """For one that lowers or compiles. It runs once for each version of JAX."""
        self._check = lambda: remembered(self.name, lambda: apart(function))

    @contextlib.contextmanager
    def trying(self) -> Iterator[None]:
        """A scope in which an error switches the trick off."""
        try:
            yield
        except Exception as error:
            self._fault = str(error).partition("\n")[0] or type(error).__name__

    def fault(self) -> str:
        """Why it is off, or ""."""
        if self._fault is None:
            with self.trying():
                needed = next(filter(None, (trick.fault() for trick in self._needs)), "")
                self._fault = needed or ("" if self._check() else "it behaves in a new way")
        return self._fault or ""

    def works(self) -> bool:
        if (fault := self.fault()) and not self._told:
            self._told = True
            warnings.warn(
                f"residax has switched off its {self.name}, which JAX {jax.__version__} does not allow: {fault}. "
                f"So {self.instead}. A newer residax or an older JAX may help.",
                stacklevel=2,
            )
        return not fault


TRICKS: list[Trick] = []

PRIMITIVES = Trick("own primitives", "JAX alone does the work of the CPU kernel")
UNREAD = Trick("skipping of unread results", "the CPU kernel writes all that it can compute", PRIMITIVES)
TRACE_STATE = Trick("quick test for a transformation", "each call searches the stack for one")
TRACES = Trick(
    "reading of traces",
    "an engine compiles on every call, and a study keeps no checkpoints and misses comparisons with NaN",
)
PRUNING = Trick("pruning of traces", "an engine compiles for longer, and reads arrays that it does not need", TRACES)
NOTES = Trick("noting of calls", "an engine takes longer to trace a function", TRACES, TRACE_STATE)
COPIES = Trick("search for 32-bit copies of arrays", "an engine clears JAX's caches if it may have met one", TRACES)
DRAWS = Trick("native random numbers", "JAX draws them itself", TRACES, PRIMITIVES)
LAYOUTS = Trick("choice of layouts", "a transposed tensor goes through the host, and a card takes each sum apart")
STORING = Trick("programs on disk", "every process compiles its own")
