"""What a user's class declares, read from the class itself.

Released programs subclass jaxhet's households without saying which hooks they write or which fields they add, so only
Python can tell. Checking every household as if a user wrote it would lengthen each first answer.
"""

import functools
import inspect
from typing import Any

import equinox as eqx
from jaxtyping import Array


def users_own(module: object, *methods: str) -> bool:
    """Whether a user wrote any of these methods of `module`; with none named, its class."""
    parts = [getattr(type(module), method) for method in methods] or [type(module)]
    return any(not getattr(part, "__module__", "").startswith("jaxhet.") for part in parts)


def built_in(module: object, owner: type, name: str) -> Any:
    """An optional field of the class `owner`. If a subclass declares that name, it has its own meaning: None."""
    subclasses = type(module).__mro__[: type(module).__mro__.index(owner)]
    taken = any(name in inspect.get_annotations(cls) or name in vars(cls) for cls in subclasses)
    return None if taken else getattr(module, name)


@functools.cache
def storing(cls: type, name: str) -> type:
    """A subclass in which a field takes the place of the property `name`."""
    field = eqx.field(default=None, kw_only=True)
    return type(cls.__name__, (cls,), {"__annotations__": {name: Array}, name: field, "__module__": cls.__module__})
