"""Progress reports: a plain callback, and a bar that shows it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress as Bars
from rich.progress import TaskID

Progress = Callable[[str, int, int, str], None]
"""Called with a stage's name, the work done, the work in all, and a remark."""


def silent(stage: str, done: int, total: int, remark: str) -> None:
    """The `Progress` that shows nothing."""


@contextmanager
def progress_bar(shown: bool = True) -> Iterator[Progress]:
    """A `Progress` that draws one bar for each stage on standard error."""
    tasks: dict[str, TaskID] = {}
    bars = Bars(*Bars.get_default_columns(), "{task.fields[remark]}", console=Console(stderr=True))

    def report(stage: str, done: int, total: int, remark: str) -> None:
        if stage not in tasks:
            bars.start()
            tasks[stage] = bars.add_task(stage, total=total, completed=done, remark=remark)
        bars.update(tasks[stage], completed=done, total=total, remark=remark)

    try:
        yield report if shown else silent
    finally:
        if tasks:
            bars.stop()
