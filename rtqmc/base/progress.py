"""Progress bars on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rtqmc.base.text import printable

Report = Callable[[int, int], None]
"""Takes the work done and the work in all."""


@contextmanager
def progress_bar(label: str | None, unit: str = "solves") -> Iterator[Report]:
    """A bar with this label, or none if there is no label."""
    if label is None:
        yield lambda done, total: None
        return

    from rich import progress
    from rich.console import Console

    counts = "{task.completed:,}/{task.total:,} " + unit if unit else "{task.percentage:.0f}%"
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=24),
        progress.TextColumn(counts),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
    )
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, refresh_per_second=4, redirect_stdout=False) as bar:
        task = bar.add_task(printable(label), total=0)
        yield lambda done, total: bar.update(task, completed=done, total=total)
        # Work that needed less than its limit ends on the time it took, and not on a forecast for the rest.
        (shown,) = bar.tasks
        shown.finished_time = shown.elapsed
