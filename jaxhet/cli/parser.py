"""The commands and their options."""

import argparse
import importlib.metadata
import pathlib
from typing import Any, NoReturn

from jaxhet.cli import commands
from jaxhet.cli.model import METHODS, TAILS, model_names
from jaxhet.core.display import printable

_EXIT_CODES = "exit codes: 0 done, 2 bad input, 3 the model has no solution, 4 targets not reached, 130 interrupted"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(message))


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxhet", description="Heterogeneous-agent economies, in JAX.", epilog=_EXIT_CODES)
    parser.add_argument("--version", action="version", version=f"jaxhet {importlib.metadata.version('jaxhet')}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(run: Any, with_model: bool = True) -> argparse.ArgumentParser:
        own = subparsers.add_parser(run.__name__, help=run.__doc__, description=run.__doc__, epilog=_EXIT_CODES)
        own.set_defaults(run=run)
        if with_model:
            own.add_argument("model", metavar="MODEL", help=f"a .toml file, or one of: {', '.join(model_names())}")
            own.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="set a model's keyword")
            own.add_argument("--method", type=str.lower, choices=METHODS, help="in place of the model's own")
            own.add_argument("--tail", type=str.lower, choices=TAILS, help="what to do at the top of the grid")
        own.add_argument("--no-cache", action="store_true", help="neither read nor write the compilation cache")
        return own

    solve, calibrate, sweep = map(command, (commands.solve, commands.calibrate, commands.sweep))
    names: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    for own in (solve, sweep):
        own.add_argument("--moments", **names, metavar="NAME", help="such as gini_assets, top1_assets or K/Y")
        own.add_argument("--derivatives", **names, metavar="NAME", help="parameters to differentiate the results in")
    for own in (solve, calibrate):
        own.add_argument("--json", action="store_true", help="print JSON instead of tables")
        own.add_argument("--plot", type=pathlib.Path, metavar="FILE", help="draw the result, as .png, .pdf or .svg")

    solve.add_argument("--check-grid", action="store_true", help="solve again on a finer grid, and print each error")
    calibrate.add_argument("--targets", required=True, metavar="FILE", help="a table with columns moment and target")
    calibrate.add_argument("--free", **names, metavar="NAME[=LOW:HIGH]", help="parameters to fit, with any bounds")
    calibrate.add_argument("--out", type=pathlib.Path, metavar="FILE", help="write the fitted model as a .toml file")
    sweep.add_argument("--parameters", required=True, metavar="FILE", help="a table with a column for each parameter")
    sweep.add_argument("--out", required=True, type=pathlib.Path, metavar="DIR", help="for results and the checkpoint")
    sweep.add_argument("--chunk-size", type=int, metavar="ROWS", help="rows between checkpoints")
    sweep.add_argument("--devices", type=int, metavar="N", help="on a CPU, solve N rows at a time, one on each core")
    sweep.add_argument("--scheduler", metavar="ADDRESS", help="solve on the Dask cluster at this address")
    for own in (calibrate, sweep):
        own.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the table's decimal mark: . or ,")
        own.add_argument("--sheet", metavar="NAME", help="the sheet to read, if the table is a workbook of several")
        own.add_argument("--encoding", metavar="NAME", help="the table's encoding, such as cp1251 (default: detected)")

    command(commands.models, with_model=False).add_argument("name", nargs="?", metavar="MODEL")
    replicate = command(commands.replicate, with_model=False)
    replicate.add_argument("name", metavar="NAME", help=f"one of: {', '.join(commands.REPLICATIONS)}")
    replicate.add_argument("--out", type=pathlib.Path, metavar="DIR", help="for the figures (default: runs/NAME)")
    return parser
