"""A built-in model with its keywords set, from the command line or a model file."""

import dataclasses
import inspect
import json
import math
import pathlib
import re
import tomllib
from collections.abc import Callable, Container, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxhet import models
from jaxhet.calibration.result import entries
from jaxhet.core.limits import LIMITS, check_size
from jaxhet.core.status import unknown_name
from jaxhet.core.tracing import entry_names
from jaxhet.distributions import DEGM, Lottery, Method
from jaxhet.distributions.stationary import checked_method
from jaxhet.economies import Economy, Equilibrium, equilibrium
from jaxhet.files.readers import read_life_table
from jaxhet.files.text import FileError, decode, find_name, match_name, parse_number, read_bytes, shorten

VERSION = 1
METHODS = {"degm": DEGM, "lottery": Lottery}
TAILS = ("truncate", "pareto")

_MAX_FILE_BYTES = 1_000_000
# Text and remarks, which are passed over, or else a word of digits that stands as a value or in a list.
_VALUE = re.compile(
    r""""[^"\n]*"|'[^'\n]*'|#.*|(?P<lead>[=,\[]\s*+)"""
    r"(?P<word>[-+.\d][-+.\deE]*+(?: ?/ ?[.\d]++)?(?: ?%)?)(?=\s*+[,\]#]|[ \t]*+$)",
    re.MULTILINE,
)
_TYPOGRAPHY = str.maketrans("\u201c\u201d\u201e\u2018\u2019\u00a0\u202f\u3000\u2212\u2013", '"""\'\'   --')


def model_names() -> list[str]:
    """The built-in models. Each is a function of numbers and lists of numbers, all with defaults."""
    return sorted(models.__all__)


@dataclasses.dataclass
class Model:
    """`settings` are the keywords that differ from the constructor's defaults."""

    name: str
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    method: str | None = None
    tail: str | None = None

    @property
    def constructor(self) -> Callable[..., Economy]:
        return getattr(models, self.name)

    @property
    def keywords(self) -> dict[str, Any]:
        return {name: keyword.default for name, keyword in self._signature().items()} | self.settings

    @property
    def parameters(self) -> dict[str, float]:
        """The real numbers among the keywords, which can vary without recompiling. Lists give `beta[0]` and so on."""
        return entries({name: x for name, x in self.keywords.items() if self._is_real(name) and x is not None})

    def select(self, names: Iterable[str]) -> list[str]:
        """The `parameters` that `names` spell. The name of a list stands for all its entries."""
        selected = []
        for written in names:
            name = match_name("parameter", written, dict.fromkeys([*self.keywords, *self.parameters]))
            labels = [label for label in self.parameters if name in (label, label.partition("[")[0])]
            if not labels:
                raise ValueError(f"{name} is not a real number here, so it cannot vary. Give it one value with --set.")
            selected += labels
        return list(dict.fromkeys(selected))

    def set(self, written: str, value: Any, folder: pathlib.Path = pathlib.Path()) -> str:
        """Set a keyword, or an entry of one, and return its proper name. A file is looked for in `folder`."""
        name = find_name(written, self.parameters) or match_name(f"keyword of {self.name}", written, self.keywords)
        try:
            if name not in self.keywords:
                changed = self.with_values({name: _number(value)})
                self.settings |= {keyword: np.asarray(x).tolist() for keyword, x in changed.items()}
            else:
                self.settings[name] = self._convert(name, value, folder)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        return name

    def with_values(self, values: Mapping[str, ArrayLike]) -> dict[str, Any]:
        """The keywords that `values`, named as in `parameters`, change."""
        current = self.parameters | dict(values)
        changed = {}
        for name in dict.fromkeys(label.partition("[")[0] for label in values):
            shape = np.shape(self.keywords[name])
            parts = [current[label] for label in entry_names(name, shape)]
            changed[name] = jnp.array(parts).reshape(shape) if shape else parts[0]
        return changed

    def economy(self, values: Mapping[str, ArrayLike]) -> Economy:
        return self.constructor(**self.settings | self.with_values(values))

    def solve(self, values: Mapping[str, ArrayLike]) -> Equilibrium:
        economy = self.economy(values)
        return equilibrium(economy, method=self._method_for(economy))

    def _method_for(self, economy: Economy) -> Method:
        method = checked_method(getattr(economy, "method", None), getattr(economy, "household", None))
        if self.method is not None and not isinstance(method, METHODS[self.method]):
            method = METHODS[self.method](tail=method.tail)
        return method if self.tail is None else dataclasses.replace(method, tail=self.tail)

    def describe(self, varied: Container[str]) -> dict[str, Any]:
        """All that determines the results, apart from the parameters that are `varied`."""
        traced = {name: jnp.asarray(value) for name, value in self.parameters.items()}  # a bad one fails only its rows
        method = eqx.filter_eval_shape(lambda values: self._method_for(self.economy(values)), traced)
        options = {f"the {field.name}": getattr(method, field.name) for field in dataclasses.fields(method)}
        fixed = {name: value for name, value in self.keywords.items() if not self._is_real(name) or value is None}
        fixed |= {name: value for name, value in self.parameters.items() if name not in varied}
        return {"the model": self.name, "the method": type(method).__name__} | options | fixed

    def to_toml(self) -> str:
        """A model file with every keyword, so that a later change of defaults cannot alter it."""
        head = {"version": VERSION, "model": self.name, "method": self.method, "tail": self.tail}
        head, body = (
            "".join(f"{key} = {json.dumps(np.asarray(x).tolist())}\n" for key, x in part.items() if x is not None)
            for part in (head, self.keywords)
        )
        return f"{head}\n[parameters]\n{body}"

    def _signature(self) -> Mapping[str, inspect.Parameter]:
        return inspect.signature(self.constructor).parameters

    def _is_real(self, name: str) -> bool:
        return self._signature()[name].annotation is not int

    def _convert(self, name: str, value: Any, folder: pathlib.Path) -> float | list[float]:
        if name == "survival" and (isinstance(value, dict) or re.search(r"\.[a-zA-Z]+$", str(value))):
            return _life_table(value, folder)
        if self._is_real(name):
            return _number(value) if self._signature()[name].annotation is float else _numbers(value)
        count = _number(value)
        if count != int(count) or count < 0:
            raise ValueError(f"it must be a whole number, zero or more; got {count:g}.")
        check_size(name if name in LIMITS else "nodes", count)
        return int(count)


def _numbers(value: Any) -> list[float]:
    if isinstance(value, str) and (value.lstrip().startswith("[") or "," in value):
        _refuse_decimal_commas(value)
        value = value.strip().strip("[]").rstrip(", ").split(",")
    if not (isinstance(value, list) and value):
        raise ValueError(f"it must be a list of numbers, such as [0.9, 0.95]; got {shorten(repr(value))}.")
    return list(map(_number, value))


def _number(value: Any) -> float:
    if isinstance(value, str) and not value.lstrip().startswith("["):
        return parse_number(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or abs(value) > 1e300 or math.isnan(value):
        raise ValueError(f"it must be one finite number; got {shorten(repr(value))}.")
    return float(value)


def _refuse_decimal_commas(listed: str) -> None:
    if "." not in listed and re.search(r"\b0,\d\d|\d,\d+[,;]\s", listed):
        raise ValueError(f"{shorten(listed)!r} seems to have decimal commas. Write a list as [0.9, 0.95].")


def _life_table(value: Any, folder: pathlib.Path) -> list[float]:
    given = value if isinstance(value, dict) else {"file": value}
    keys = ["file", "first_age", "last_age", "year", "sex", "sheet", "decimal", "encoding"]
    options = {match_name("key", key, keys): entry for key, entry in given.items()}
    if not isinstance(file := options.pop("file", None), str):
        raise ValueError('name a life table, as in { file = "life.csv", first_age = 20, last_age = 100 }.')
    keywords: dict[str, Any] = {key: _number(x) if key.endswith("age") else str(x) for key, x in options.items()}
    return read_life_table(folder / file, **keywords).tolist()


def load_model(source: str, assignments: Iterable[str], method: str | None, tail: str | None) -> Model:
    """The model that the command line describes. Its options come after, and override, a model file's."""
    name = find_name(source, model_names())
    if name is None and (pathlib.Path(source).suffix or pathlib.Path(source).is_file()):
        model = read_model_file(pathlib.Path(source))
    else:
        model = Model(match_name("model", source, model_names()))
    for assignment in assignments:
        keyword, equals, value = assignment.partition("=")
        if not equals:
            raise ValueError(f"--set takes NAME=VALUE, such as beta=0.95; got {assignment!r}.")
        model.set(keyword.strip(), value.strip())
    check_size("states x nodes", math.prod(model.keywords.get(name) or 1 for name in ("states", "nodes")))
    return dataclasses.replace(model, method=method or model.method, tail=tail or model.tail)


def read_model_file(path: pathlib.Path) -> Model:
    """A TOML file with `version`, `model`, optionally `method` and `tail`, and a table of `parameters`."""
    text = _with_toml_numbers(decode(path, read_bytes(path, _MAX_FILE_BYTES)).translate(_TYPOGRAPHY))
    try:
        return _model_from(tomllib.loads(text), text, path.parent)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        number = int(place[1]) if place else text.rstrip().count("\n") + 1
        line = text.split("\n")[number - 1].strip()
        if re.search("overwrite|twice|[Dd]uplicate", str(error)):
            raise FileError(f"{path}, line {number}: {shorten(line)!r} sets what is given twice. Keep one.") from None
        raise FileError(f"{path} is not valid TOML: {error}, in {shorten(line)!r}. {_advice(line)}") from None
    except RecursionError:
        raise FileError(f"{path} nests too deeply to be a model file.") from None
    except ValueError as error:
        raise FileError(f"{path}: {error}") from None


def _with_toml_numbers(text: str) -> str:
    """`text` with numbers that TOML lacks, such as .95, 2., 1/3 and 4%, put in quotation marks."""

    def quoted(found: re.Match[str]) -> str:
        word = found["word"]
        return f'{found["lead"]}"{word}"' if word and re.search(r"(^|[+-])\.|\.(\D|$)|[/%]", word) else found[0]

    return _VALUE.sub(quoted, text)


def _advice(line: str) -> str:
    name, equals, value = line.partition("#")[0].partition("=")
    if not equals and not re.match(r"[\d\[\]]", line):
        return "Write each setting as name = value, and start a remark with #."
    if re.search(r"\d,\d", value) and "[" not in value:
        return "Write numbers with a decimal point."
    if not equals or "[" in value or "{" in value:
        return "Check the brackets and commas from there up."
    if not re.fullmatch(r"[A-Za-z0-9_.-]+|\".*\"", name.strip()):
        return "Put a name that has spaces or brackets in quotation marks."
    if not value.strip() or re.match(r"\s*[-+.\d]", value):
        return "Give one plain number after the = sign."
    return "Text needs quotation marks, and a path needs / between its folders."


def _model_from(document: dict[str, Any], text: str, folder: pathlib.Path) -> Model:
    keys = ["version", "model", "method", "tail", "parameters"]
    head = {find_name(key, keys): value for key, value in document.items()}
    if str(head.get("version", VERSION)) not in (str(VERSION), f"{VERSION}.0"):
        raise ValueError(f"it has version {shorten(repr(head['version']))}, and this jaxhet reads version {VERSION}.")
    for key in (key for key in document if find_name(key, keys) is None):
        raise ValueError(f"{unknown_name('key', shorten(key), keys)} A model's keywords go below a line [parameters].")
    _refuse_repeats([match_name("key", key, keys) for key in document])
    if "model" not in head or not isinstance(head.get("parameters", {}), dict):
        raise ValueError('it needs a line such as model = "aiyagari", and then any keywords below [parameters].')

    model = Model(match_name("model", str(head["model"]), model_names()))
    model.method = match_name("method", str(head["method"]), METHODS) if "method" in head else None
    model.tail = match_name("tail", str(head["tail"]), TAILS) if "tail" in head else None
    for listed in re.findall(r"^[^#\n=]*=\s*(\[[^\]#=]*\])", text, re.MULTILINE):
        _refuse_decimal_commas(listed)
    _refuse_repeats([model.set(key, value, folder) for key, value in head.get("parameters", {}).items()])
    return model


def _refuse_repeats(names: list[str]) -> None:
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"{name!r} is given twice. Keep one.")
