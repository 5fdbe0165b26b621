"""A progress bar for transfers, on a terminal only."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rackmsr_cli import output

Advance = Callable[[int], None]


@contextmanager
def transfer(label: str, total: int | None) -> Iterator[Advance]:
    """Yields a function, safe in any thread, that counts bytes."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich import progress
    from rich.table import Column

    with progress.Progress(
        progress.TextColumn(
            "{task.description}", markup=False, table_column=Column(max_width=30, no_wrap=True)
        ),
        progress.BarColumn(),
        progress.DownloadColumn(binary_units=True),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
        console=output.console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as bars:
        task = bars.add_task(output.shown_key(label), total=total)
        yield lambda count: bars.advance(task, count)
