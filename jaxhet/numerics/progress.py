"""Progress of a long run, on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(title: str, total: int | None, show: bool | None) -> Iterator[Callable[[int, str], None]]:
    """Yield `report(completed, note)`. With `show=None` the bar appears only on a terminal."""
    if not (sys.stderr is not None and sys.stderr.isatty() if show is None else show):
        yield lambda completed, note: None
        return

    from rich import progress
    from rich.console import Console

    columns: list[progress.ProgressColumn] = [progress.SpinnerColumn(), progress.TextColumn(title, markup=False)]
    if total is not None:
        columns += [progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn()]
    columns += [progress.TextColumn("{task.description}", markup=False), progress.TimeElapsedColumn()]
    with progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task("compiling", total=total)
        yield lambda completed, note: bar.update(task, completed=completed, description=note)
