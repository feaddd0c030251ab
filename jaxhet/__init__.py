"""Fast, differentiable heterogeneous-agent macroeconomics in JAX.

A public name is listed once, in the `__all__` of its package. Each package is imported when it is first needed.
"""

import importlib
import importlib.util
import typing

if typing.TYPE_CHECKING:  # what `__getattr__` gives, for type checkers and editors
    # ruff: noqa: F403
    from jaxhet import grids as grids
    from jaxhet import models as models
    from jaxhet import moments as moments
    from jaxhet import stages as stages
    from jaxhet.calibration import *
    from jaxhet.chains import *
    from jaxhet.core.status import *
    from jaxhet.distributions import *
    from jaxhet.dynamics import *
    from jaxhet.economies import *
    from jaxhet.estimation import *
    from jaxhet.households import *
    from jaxhet.runtime.cache import *
    from jaxhet.runtime.jit import *

# From the lowest layer up, so that a name brings in few layers above its own.
_HOMES = (
    "runtime.jit",
    "runtime.cache",
    "core.status",
    "chains",
    "households",
    "distributions",
    "economies",
    "dynamics",
    "calibration",
    "estimation",
)


def _homes() -> typing.Iterator[typing.Any]:
    return (importlib.import_module(f"jaxhet.{home}") for home in _HOMES)


def __getattr__(name: str) -> typing.Any:
    if name == "__all__":
        return sorted(
            ["grids", "models", "moments", "stages", *(public for home in _homes() for public in home.__all__)]
        )
    if name.isidentifier() and not name.startswith("_"):
        if importlib.util.find_spec(f"jaxhet.{name}") is not None:
            return importlib.import_module(f"jaxhet.{name}")
        for home in _homes():
            if name in home.__all__:
                return globals().setdefault(name, getattr(home, name))
    raise AttributeError(f"module 'jaxhet' has no attribute {name!r}", name=name, obj=importlib.import_module("jaxhet"))


def __dir__() -> list[str]:
    return sorted({*globals(), *__getattr__("__all__")})
