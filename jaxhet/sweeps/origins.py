"""What produces a sweep's rows, in a form that another process can compare with its own."""

import dataclasses
import functools
import hashlib
import importlib.metadata
import pathlib
import sys
from collections.abc import Mapping
from typing import Any

import jax

from jaxhet.core.tracing import Function, Program
from jaxhet.runtime.devices import platform
from jaxhet.runtime.fingerprints import Fingerprint


@dataclasses.dataclass(frozen=True)
class Described:
    """A function that its `settings` determine, as a built-in model's name, keywords and method do."""

    function: Function
    settings: Mapping[str, Any]

    def __call__(self, parameters: dict[str, Any]) -> Any:
        return self.function(parameters)


@dataclasses.dataclass(frozen=True)
class Origin:
    """`program` is the digest of the trace, which can be compared only under one `release` and `platform`.

    `settings` can always be compared. They are the function's description, or else its code and all that it reads.
    """

    release: str
    platform: str
    program: str
    settings: dict[str, str]
    described: bool
    unread_in_program: list[str]
    unread_in_settings: list[str]

    @classmethod
    def of(cls, program: Program) -> "Origin":
        function = program.function
        if described := isinstance(function, Described):
            settings = {name: str(value) for name, value in function.settings.items()}
            unread = []
        else:
            code = Fingerprint.of(function)
            settings = {"Python": "{}.{}".format(*sys.version_info)} | code.describe()
            unread = code.opaque
        settings["float64"] = str(bool(jax.enable_x64.value))
        traced_on = f"JAX {jax.__version__}, Equinox {importlib.metadata.version('equinox')}, {platform()}"
        return cls(release(), traced_on, program.digest, settings, described, list(program.opaque), unread)

    def difference(self, old: "Origin") -> str | None:
        """How the function differs from `old`, or may differ. None if it is known to be the same."""
        comparable = (old.release, old.platform) == (self.release, self.platform)
        unread = old.unread_in_program + self.unread_in_program
        if not unread and old.program == self.program and not self.described:
            return None
        names = dict.fromkeys([*self.settings, *old.settings])
        if self.described and old.described and old.release != self.release:  # a model may gain keywords
            names = [name for name in old.settings if name in names]
        changed = [name for name in names if old.settings.get(name) != self.settings.get(name)]
        if self.described != old.described:
            return "one is the command line's and the other a Python function"
        if changed:
            changed = changed[:1] if changed[0] in ("Python", "the model") else changed
            changed.sort(key=lambda name: name not in old.settings or name not in self.settings)
            listed = [_change(name, old.settings.get(name), self.settings.get(name)) for name in changed[:5]]
            return "; ".join(listed) + (f"; and {len(changed) - 5} more" if len(changed) > 5 else "")
        if comparable and old.program != self.program and not (unread or self.described):
            return "its code is the same, but it computes something else, perhaps from a file or the environment"
        unread += [] if comparable else old.unread_in_settings + self.unread_in_settings
        return f"it reads a {unread[0]} object, in which a change cannot be seen" if unread else None


def _change(name: str, old: str | None, new: str | None) -> str:
    if old is None or new is None:
        return f"{name} is {'new' if old is None else 'gone'}"
    if old.startswith("#") or new.startswith("#") or len(old + new) > 100:
        return f"{name} has changed"
    return f"{name} was {old} and is now {new}"


@functools.cache
def release() -> str:
    """The version, with a digest of the source, since installs from git share a version."""
    package = pathlib.Path(__file__).parents[1]
    sources = (path.read_bytes().replace(b"\r\n", b"\n") for path in sorted(package.rglob("*.py")))
    try:
        version = importlib.metadata.version("jaxhet")
    except importlib.metadata.PackageNotFoundError:  # run from a checkout
        version = "0"
    return f"{version}+{hashlib.sha256(b''.join(sources)).hexdigest()[:8]}"
