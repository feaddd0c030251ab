"""What a program may rely on in a release, as data.

At a release, run `python tests/released/interface.py > tests/released/RELEASE/interface.json` in its checkout.
It records the public names, the members and hooks that the release's manual names, and the command's flags.
"""

import argparse
import contextlib
import dataclasses
import enum
import importlib
import inspect
import json
import pathlib
import re
import sys

import jaxhet
from jaxhet.cli import build_parser

# Only the library makes these, so their fields are promised and their constructors are not.
RESULTS = {"DecisionRule", "Equilibrium", "Fit", "Generations", "Panel", "Population", "Sweep", "Tail", "Transition"}
RESULTS |= {"Posterior", "Smoothed"}
# Users subclass these, so no new member may be abstract.
BASES = {"Adjustment", "Chain", "Economy", "Household", "OneAssetHousehold", "Stage", "StagedHousehold"}
# The guides name hooks of these that the reference leaves out.
TAUGHT = {"Economy", "OneAssetHousehold"}
PUBLIC = ("grids", "moments", "models", "priors", "plots", "stages")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def arguments(function):
    """Each argument as `name KIND default`, without a default if it is required."""

    def default(value):
        return "" if value is inspect.Parameter.empty else re.sub(r" at 0x\w+|\s", "", repr(value))

    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception with the built-in constructor
        return None
    return [f"{one.name} {one.kind.name} {default(one.default)}".strip() for one in parameters]


def abstract(cls):
    return sorted({*getattr(cls, "__abstractmethods__", ()), *getattr(cls, "__abstractvars__", ())})


def fields(cls):
    return [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []


def members(cls):
    """The public members, each with its arguments if it is a method."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("jaxhet")]
    names = {*fields(cls), *abstract(cls), *(name for base in own for name in vars(base))}
    found = {name: getattr(cls, name, None) for name in sorted(names) if not name.startswith("_")}
    return {name: arguments(member) if inspect.isroutine(member) else None for name, member in found.items()}


def describe(thing):
    if inspect.ismodule(thing):
        return {}
    if isinstance(thing, enum.EnumMeta):
        return {"values": {member.name: member.value for member in thing}}
    if not inspect.isclass(thing):
        return {"arguments": arguments(thing)} if callable(thing) else {}
    public = [base for base in thing.__mro__[1:-1] if base.__module__ == "builtins" or base.__name__ in jaxhet.__all__]
    return {
        "arguments": None if thing.__name__ in RESULTS else arguments(thing),
        "bases": [base.__name__ for base in public],
        "members": members(thing),
    } | ({"abstract": abstract(thing)} if thing.__name__ in BASES else {})


def find(name):
    """What has this dotted name, or None. A bare name is that of a returned type, which may move to any module."""
    if name == "jaxhet":
        return jaxhet
    if "." in name:
        parent, _, last = name.rpartition(".")
        with contextlib.suppress(ImportError):
            return getattr(find(parent), last) if hasattr(find(parent), last) else importlib.import_module(name)
        return None
    for public in jaxhet.__all__:
        getattr(jaxhet, public)  # which imports its module
    modules = [module for path, module in sys.modules.items() if path.startswith("jaxhet.")]
    return next((vars(module)[name] for module in modules if inspect.isclass(vars(module).get(name))), None)


def flags():
    """Each command's options and positional arguments."""

    def options(parser):
        return {
            name: {"nargs": action.nargs, "required": action.required, "choices": sorted(action.choices or ())}
            for action in parser._actions
            for name in action.option_strings or [action.metavar]
        }

    parser = build_parser()
    (commands,) = (action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    return {"jaxhet": options(parser)} | {f"jaxhet {name}": options(own) for name, own in commands.choices.items()}


def broken_arguments(old, new):
    """How a call that suited the arguments `old` could fail, or mean something else, with `new`."""
    if old is None:
        return
    if new is None:
        yield "can no longer be called"
        return
    old, new = ({name: rest for name, *rest in map(str.split, listed)} for listed in (old, new))
    for place, (name, (kind, *default)) in enumerate(old.items()):
        if kind in VARIADIC:
            if kind not in [other for other, *_ in new.values()]:
                yield f"lost *{name}"
        elif name not in new:
            yield f"lost the argument {name}"
        elif new[name][0] not in (kind, "POSITIONAL_OR_KEYWORD") or (
            kind != "KEYWORD_ONLY" and list(new).index(name) != place
        ):
            yield f"moved the argument {name}"
        elif default and default != new[name][1:]:
            yield f"changed the default of {name} from {default[0]}"
    for name, (kind, *default) in new.items():
        if name not in old and not default and kind not in VARIADIC:
            yield f"requires the new argument {name}"


def broken(old, new):
    """How the description `new` of one name breaks the promise `old`."""
    yield from broken_arguments(old.get("arguments"), new.get("arguments"))
    for name, value in old.get("values", {}).items():
        if new.get("values", {}).get(name) != value:
            yield f"lost {name} = {value}"
    yield from (f"is no longer a {base}" for base in old.get("bases", ()) if base not in new.get("bases", ()))
    yield from (f"requires the new hook {name}" for name in new.get("abstract", ()) if name not in old["abstract"])
    for name, listed in old.get("members", {}).items():
        if name not in new.get("members", {}):
            yield f"lost the member {name}"
        else:
            yield from (f"{name} {how}" for how in broken_arguments(listed, new["members"][name]))


def broken_flags(old, new):
    """How one command's options `new` break the promise `old`."""
    for name, option in old.items():
        if name not in new:
            yield f"lost {name}"
        elif option["nargs"] != new[name]["nargs"] or not set(option["choices"]) <= set(new[name]["choices"]):
            yield f"changed what {name} takes"
    for name, option in new.items():
        if option["required"] and not old.get(name, {}).get("required"):
            yield f"requires {name}"


def reference(text):
    """The entries of pages of the reference: each one's path, with its options as text."""
    return dict(re.findall(r"^::: ([\w.]+)\n((?: +.*\n)*)", text, re.MULTILINE))


def shown(cls, options):
    """The members that an entry of the reference shows."""
    if listed := re.search(r"members: (.*)", options):
        return set(re.findall(r"\w+", listed[1]))
    everything = "show_if_no_docstring" in options
    own = {name for name, member in vars(cls).items() if everything or getattr(member, "__doc__", None)}
    return {*own, *inspect.get_annotations(cls)} - set(re.findall(r'"!(\w+)"', options))


def promised():
    """All names and flags. A class keeps what its constructor takes, and what the manual names in it or in a base."""
    docs = pathlib.Path("docs")
    entries = reference("".join(page.read_text() for page in docs.glob("api/*.md")))
    options = {path.rpartition(".")[2]: text for path, text in entries.items()}
    guides = "".join(page.read_text() for page in docs.glob("*.md") if page.name != "architecture.md")
    taught = {"".join(found) for found in re.findall(r"`(\w+)[`( ]|def (\w+)\(|self\.(\w+)", guides)}

    def entry(thing, returned=False):
        described = describe(thing) | ({"arguments": None} if returned else {})
        if "members" in described:
            kept = {*described.get("abstract", ()), *(one.split()[0] for one in described["arguments"] or ())}
            for base in thing.__mro__:
                kept |= shown(base, options[base.__name__]) if base.__name__ in options else set()
                kept |= taught & members(base).keys() if base.__name__ in TAUGHT else set()
            described["members"] = {name: listed for name, listed in described["members"].items() if name in kept}
        return described

    modules = ["jaxhet", *(f"jaxhet.{name}" for name in PUBLIC)]
    paths = [f"{module}.{name}" for module in modules for name in find(module).__all__]
    returned, for_hooks = map(reference, (docs / "api/types.md").read_text().split("## For a household"))
    for path, text in for_hooks.items():
        paths += [f"{path}.{name}" for name in sorted(shown(None, text))] if inspect.ismodule(find(path)) else [path]
    names = {path: entry(find(path)) for path in paths}
    names |= {path.rpartition(".")[2]: entry(find(path), returned=True) for path in returned}
    return {"names": names, "flags": flags()}


if __name__ == "__main__":
    parts = [
        f'"{part}": {{\n' + ",\n".join(f'"{name}": {json.dumps(entry)}' for name, entry in entries.items()) + "\n}"
        for part, entries in promised().items()
    ]
    print("{\n" + ",\n".join(parts) + "\n}")
