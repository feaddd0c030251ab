"""What each command does. Results go to standard output, and everything else to standard error."""

import argparse
import contextlib
import enum
import functools
import importlib
import inspect
import json
import math
import pathlib
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxhet import calibration
from jaxhet.calibration.result import entries
from jaxhet.cli import moments
from jaxhet.cli.model import Model, load_model, model_names
from jaxhet.core.display import format_table, printable, progress_bar
from jaxhet.core.limits import check_size
from jaxhet.core.parameters import Named
from jaxhet.core.status import SolveError, Status, raise_on_failure
from jaxhet.core.tracing import with_derivatives
from jaxhet.economies import Equilibrium
from jaxhet.economies.grid_error import on_finer_grid
from jaxhet.files.text import FileError, find_name, fold, match_name, parse_number
from jaxhet.files.writing import atomic_write
from jaxhet.replication import gallery
from jaxhet.runtime.jit import filter_jit, jit
from jaxhet.sweeps.chunks import derivative_name
from jaxhet.sweeps.origins import Described

REPLICATIONS = ("degm", "longitudinal-moments", "pareto-tails", "permanent-income", "gallery", *gallery.ENTRIES)


class Exit(enum.IntEnum):
    """Exit codes. Python's own 1 is left to mean a fault in jaxhet."""

    OK = 0
    BAD_INPUT = 2
    NO_SOLUTION = 3
    NOT_FITTED = 4
    INTERRUPTED = 130
    BROKEN_PIPE = 141

    @classmethod
    def of(cls, status: Status) -> "Exit":
        if status in (Status.TARGETS_NOT_REACHED, Status.FIT_NOT_CONVERGED):
            return cls.NOT_FITTED
        return {Status.OK: cls.OK, Status.INVALID_INPUT: cls.BAD_INPUT}.get(status, cls.NO_SOLUTION)


def say(message: str) -> None:
    print(f"jaxhet: {printable(message)}", file=sys.stderr)


def solve(options: argparse.Namespace) -> Exit:
    """Solve a model's stationary equilibrium and print it, with moments."""
    model = load_model(options.model, options.set, options.method, options.tail)
    varied = model.select(options.derivatives)
    _check_plot(options.plot)
    report: dict[str, Any] = {"model": model.name, "parameters": model.keywords}
    try:
        with progress_bar("Solving", None, None):
            solved, found, slopes = _solve_once(model, options.moments, varied)
            errors = _grid_errors(solved, found) if options.check_grid else {}
    except SolveError as error:
        if options.json:
            _print_json(report | _verdict(error.status, str(error)))
        raise

    extra = {name: value for name, value in found.items() if name not in solved.values}
    if options.json:
        diagnostics = {} if solved.population is None else solved.population.diagnostics
        report |= _verdict(Status.OK, "") | {"values": solved.values, "moments": extra}
        report |= {"grid_error": errors} if errors else {}
        _print_json(report | {"derivatives": slopes, "residuals": solved.residuals, "diagnostics": diagnostics})
    else:
        columns = [entries(found), *(entries({name: row[one] for name, row in slopes.items()}) for one in varied)]
        headings = ["Moment", "value", *(f"d/d {name}" for name in varied)]
        if errors:
            columns.insert(1, entries(errors))
            headings.insert(2, "grid error")
        labels = entries(found if varied or errors else extra or found)
        rows = [[label, *(column[label] for column in columns)] for label in labels]
        rows = [[row[0], *["undefined"] * len(columns)] if math.isnan(row[1]) else row for row in rows]
        print(f"{solved!r}\n\n{format_table(headings, rows)}")
    if options.plot is not None:
        from jaxhet import plots

        if solved.population is None:
            raise ValueError(f"{model.name} has no households to plot.")
        plots.overview(solved.population).savefig(options.plot, dpi=150)
    return Exit.OK


def _grid_errors(solved: Equilibrium, found: Mapping[str, Array]) -> dict[str, Array]:
    """How far each result lies from that on a much finer grid."""
    finer = on_finer_grid(solved)
    accurate = {**finer.values, **filter_jit(moments.evaluate)(finer, sorted({*found} - {*finer.values}))}
    return {name: abs(value - accurate[name]) for name, value in found.items()}


def _solve_once(model: Model, asked: Sequence[str], varied: Sequence[str]) -> tuple[Equilibrium, dict, dict]:
    """The equilibrium, its values and moments, and their derivatives, from one compiled program.

    Every real keyword is an argument of that program, so that the cache serves any other values of them.
    """
    fixed: list[Equilibrium] = []

    def results(values: dict[str, Array]) -> tuple[Named, Equilibrium]:
        solved = model.solve(values)
        found = Named("moment", {**solved.values, **moments.evaluate(solved, asked)})  # it keeps its order under jit
        for name in () if asked else (*moments.STANDARD, "tail_exponent"):
            with contextlib.suppress(ValueError):  # not every model has every moment
                found.update(moments.evaluate(solved, [name]))
        arrays, rest = eqx.partition(solved, eqx.is_array)
        fixed.append(rest)
        return found, arrays

    @jit
    def program(values: dict[str, Array]) -> tuple[tuple[Named, Equilibrium], dict]:
        return with_derivatives(results, values, varied, of=lambda pair: pair[0]) if varied else (results(values), {})

    (found, arrays), slopes = program({name: np.float64(value) for name, value in model.parameters.items()})
    solved = eqx.combine(arrays, fixed[-1])
    if not solved.ok:
        model.economy({})  # a constructor that refuses its keywords says why only outside jit
        raise_on_failure(solved.checks)
    moments.evaluate(solved, [name for name, x in found.items() if asked and np.isnan(x).any()])  # likewise a moment
    return solved, found, {name: {one: row[one] for one in varied} for name, row in slopes.items()}


def calibrate(options: argparse.Namespace) -> Exit:
    """Fit a model's parameters to a file of targets."""
    model = load_model(options.model, options.set, options.method, options.tail)
    _check_plot(options.plot)
    _check_folder(options.out)
    vocabulary = functools.cache(lambda: _vocabulary(model))
    targets = calibration.read_targets(
        options.targets,
        **_table_options(options),
        moment=lambda name: vocabulary().spell(name),
        parameter=lambda name: " ".join(model.select([name])),
    )
    bounds = _free_parameters(model, options.free or " ".join(targets.parameters).split())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", calibration.CalibrationWarning)  # the printed result holds it
        fit = calibration.calibrate(
            lambda values: moments.evaluate(model.solve(values), targets.values),
            start={name: float(np.clip(model.parameters[name], *pair)) for name, pair in bounds.items()},
            targets=targets.values,
            bounds=bounds,
            weights=targets.weights,
            covariance=targets.covariance,
            throw=False,
        )

    if options.json:
        fields = ("parameters", "standard_errors", "targets", "moments", "reached", "loss", "jacobian", "sensitivity")
        details = {field: getattr(fit, field) for field in (*fields, "unidentified", "at_bounds")}
        _print_json({"model": model.name} | _verdict(fit.status, fit.message) | details)
    else:
        print(fit)
    if not fit.ok:
        say(f"{fit.status.name}: {fit.message}")
    if options.out is not None and fit.ok:
        for name, value in fit.parameters.items():
            model.set(name, float(value))
        with atomic_write(options.out) as file:
            file.write(model.to_toml().encode())
    if options.plot is not None and math.isfinite(fit.loss):
        from jaxhet import plots

        plots.fit(fit).figure.savefig(options.plot, dpi=150)  # type: ignore[union-attr]
    return Exit.of(fit.status)


def _free_parameters(model: Model, written: Sequence[str]) -> dict[str, tuple[float, float]]:
    """The parameters to fit, each with its bounds."""
    if not written:
        say("Fitting beta. Name other parameters with --free, or in a column headed parameter.")
    bounds = {}
    for item in written or ["beta"]:
        name, equals, interval = item.partition("=")
        low, colon, high = interval.partition(":")
        if equals and not colon:
            raise ValueError(f"Write bounds as NAME=LOW:HIGH, such as beta=0.9:0.99; got {item!r}.")
        pair = (parse_number(low) if low else -math.inf, parse_number(high) if high else math.inf)
        bounds |= dict.fromkeys(model.select([name]), pair)
    return bounds


def sweep(options: argparse.Namespace) -> Exit:
    """Solve a model at each row of a table of parameters. Run it again to resume."""
    if options.devices is not None:
        if not 1 <= options.devices <= 1024:
            raise ValueError(f"--devices must be from 1 to 1024; got {options.devices}.")
        jax.config.update("jax_num_cpu_devices", options.devices)
    check_size("chunk_size", options.chunk_size or 1)
    model = load_model(options.model, options.set, options.method, options.tail)
    known = [*model.keywords, *model.parameters]
    table = calibration.read_parameters(options.parameters, names=known, **_table_options(options))
    for name, column in table.items():
        others = {find_name(cell, model_names()) for cell in column} if fold(name) == "model" else set()
        if others - {None, model.name}:
            raise FileError(f"{options.parameters}: the column {name!r} names other models. Run one sweep for each.")
        if name in model.keywords and name not in model.parameters:
            columns = ", ".join(model.select([name]))
            raise ValueError(f"{options.parameters}: give each entry of {name} a column: {columns}.")
    varied = model.select(options.derivatives)
    vocabulary = _vocabulary(model)
    asked = list(map(vocabulary.spell, options.moments))
    names = [*vocabulary.values, *asked]
    result = calibration.sweep(
        Described(lambda values: moments.evaluate(model.solve(values), names), model.describe(table)),
        table | {name: model.parameters[name] for name in varied if name not in table},
        derivatives=varied,
        checkpoint=options.out / "checkpoint",
        client=options.scheduler,
        chunk_size=options.chunk_size,
    )
    result.to_csv(options.out / "results.csv")
    print(result.summary_text([*asked, *(derivative_name(name, one) for name in asked for one in varied)]))
    failed = np.flatnonzero(~result.ok)
    if failed.size:
        say(f"{failed.size} of {len(result)} rows failed. Row {failed[0]}: {result.messages[failed[0]]}")
    say(f"Wrote {options.out / 'results.csv'}")
    return Exit.OK if result.ok.any() else Exit.NO_SOLUTION


def models(options: argparse.Namespace) -> Exit:
    """List the models, or print one as a model file with its defaults."""
    if options.name is None:
        for name in model_names():
            print(f"{name:<24} {(inspect.getdoc(Model(name).constructor) or '').partition(chr(10))[0]}")
    else:
        model = Model(match_name("model", options.name, model_names()))
        comments = [f"# {line}".rstrip() for line in (inspect.getdoc(model.constructor) or "").splitlines()]
        print(*comments, model.to_toml(), sep="\n", end="")
    return Exit.OK


def replicate(options: argparse.Namespace) -> Exit:
    """Print a paper's tables and draw its figures, published beside computed."""
    name = match_name("replication", options.name, REPLICATIONS)
    importlib.import_module("jaxhet.plots")  # says how to install matplotlib, before the long work and not after it
    out = options.out or pathlib.Path("runs", name)
    out.mkdir(parents=True, exist_ok=True)
    if name in gallery.ENTRIES:
        gallery.run(out, (name,))
    else:
        importlib.import_module(f"jaxhet.replication.{name.replace('-', '_')}").run(out)
    return Exit.OK


def _table_options(options: argparse.Namespace) -> dict[str, Any]:
    return {"decimal": options.decimal, "sheet": options.sheet, "encoding": options.encoding}


def _vocabulary(model: Model) -> moments.Vocabulary:
    """The names of a model's moments, found by tracing it, so that a misspelt one is caught before any compiling."""
    traced = {name: np.asarray(value) for name, value in model.parameters.items()}
    return eqx.filter_eval_shape(lambda values: moments.Vocabulary.of(model.solve(values)), traced)


def _check_folder(file: pathlib.Path | None) -> None:
    if file is not None and (file.is_dir() or not file.parent.is_dir()):
        raise ValueError(f"Cannot write {file}: name a file in a folder that exists.")


def _check_plot(file: pathlib.Path | None) -> None:
    _check_folder(file)
    if file is not None:
        importlib.import_module("jaxhet.plots")
        if file.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps"):
            raise ValueError(f"Cannot tell the format of the plot {file}. End its name in .png, .pdf or .svg.")


def _verdict(status: Status, message: str) -> dict[str, Any]:
    return {"ok": status == Status.OK, "status": status.name, "message": message}


def _print_json(report: dict[str, Any]) -> None:
    """JSON has no NaN or infinity, so those become null."""
    lenient = json.dumps({"version": 1} | report, default=lambda array: array.tolist())
    print(json.dumps(json.loads(lenient, parse_constant=lambda _: None), indent=2))
