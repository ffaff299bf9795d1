"""The base of every result: an immutable pytree with named fields and a stable pickle."""

import dataclasses
from typing import Any, Self, dataclass_transform

import jax

# Raise this, and give the record an `_upgrade`, when a stored field is added or changes its meaning.
FORMAT = 10

_CLASSES: dict[str, type["Record"]] = {}


@dataclass_transform(frozen_default=True, eq_default=False)
class Record:
    """Subclasses become frozen dataclasses and pytrees. They are not tuples, so they can gain fields."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, repr=False, eq=False)(cls)
        if _definition(first := _CLASSES.setdefault(cls.__name__, cls)) != _definition(cls):
            raise TypeError(
                f"{first.__module__} already has a record called {cls.__name__}, and a pickle knows a record by that "
                "name alone. Give this one another."
            )
        jax.tree_util.register_dataclass(cls)

    def replace(self, **changes: Any) -> Self:
        """A copy with the given fields changed."""
        return type(self)(**{**vars(self), **changes})

    @classmethod
    def _upgrade(cls, version: int, fields: dict[str, Any]) -> dict[str, Any]:
        """Today's fields, from those stored in an earlier format."""
        return fields

    def __repr__(self) -> str:
        shown = (f"    {name}={value!r},\n" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{type(self).__name__}(\n{''.join(shown)})"

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (type(self).__name__, FORMAT, vars(self))


def _definition(cls: Any) -> tuple[str, ...]:
    """The same one may run twice, as a notebook's cell does."""
    return cls.__module__, cls.__qualname__, *cls.__dataclass_fields__


def check_format(version: int) -> None:
    """Refuse a pickle from a later release, whose fields we might misread."""
    if version > FORMAT:
        raise ValueError(f"This result is stored in format {version}, and residax reads up to {FORMAT}. Upgrade it.")


def restore(name: str, version: int, fields: dict[str, Any]) -> Any:
    """Rebuild a pickled record. Pickles name this function and no class, so it must never move."""
    check_format(version)
    return _CLASSES[name](**_CLASSES[name]._upgrade(version, fields))
