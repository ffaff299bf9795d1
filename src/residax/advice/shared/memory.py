"""The questions lean on each other's answers, which are pure functions of a model and so need working out only once."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


def remembered(function: F) -> F:
    """`functools.cache`, but kept on the first argument as a `cached_property` is, so that it dies with it."""

    @functools.wraps(function)
    def remembering(owner: Any, *arguments: Any) -> Any:
        known, key = vars(owner).setdefault("_remembered", {}), (function, *arguments)
        if key not in known:
            known[key] = function(owner, *arguments)
        return known[key]

    return cast(F, remembering)
