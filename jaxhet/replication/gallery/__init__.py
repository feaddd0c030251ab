"""Known results, each in one short file of public interface.

A file's `results()` returns a table, whose first row is its header, and panels: `{(title, x label): {line: (x, y)}}`.
"""

import importlib
import pathlib

from jaxhet.replication.report import figure, print_table

ENTRIES = (
    "aiyagari",
    "huggett",
    "intertemporal-mpcs",
    "krusell-smith",
    "credit-crunch",
    "pension-reform",
    "retirement",
    "two-asset-hank",
)


def run(out: pathlib.Path, names: tuple[str, ...] = ENTRIES) -> None:
    """Prints each entry's table, and saves its figure in `out`."""
    for name in names:
        module = importlib.import_module(f"{__name__}.{name.replace('-', '_')}")
        title = str(module.__doc__).rstrip(".")
        (header, *rows), panels = module.results()
        print_table(title, header, rows)
        with figure(out / f"{name}.png", title, columns=len(panels)) as axes:
            for ax, ((heading, label), lines) in zip(axes, panels.items(), strict=True):
                for (line, (x, y)), style in zip(lines.items(), ("-", "--", ":", "-."), strict=False):
                    ax.plot(x, y, style, label=line)
                ax.set(title=heading, xlabel=label)
