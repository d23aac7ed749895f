"""Progress reports: a plain callback, and its display on a terminal, in Jupyter or in a pipe."""

import importlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from html import escape
from typing import Any

from rich.console import Console
from rich.progress import Progress as Bars
from rich.progress import SpinnerColumn, TaskID

Progress = Callable[[str, int, int, str], None]
"""Called with a stage's name, the work done, the work in all, and a remark."""

_FIRST_WORD = 1.8
"""Seconds of silence after which a pipe hears of a new stage."""
_NEXT_WORD = 10.0
_LONGEST_SILENCE = 60.0
_REDRAW = 0.2


def silent(stage: str, done: int, total: int, remark: str) -> None:
    """The `Progress` that shows nothing."""


_listener: ContextVar[Progress] = ContextVar("listener", default=silent)


@contextmanager
def reporting(progress: Progress) -> Iterator[None]:
    """Within the block, every `stage` goes to `progress`."""
    token = _listener.set(progress)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Name work that has no steps to count. As a decorator, it names a function's."""
    _listener.get()(name, 0, 1, "")
    try:
        yield
    finally:
        _listener.get()(name, 1, 1, "")


@contextmanager
def progress_bar(shown: bool = True) -> Iterator[Progress]:
    """A `Progress` on standard error, which also hears of every `stage`."""
    if not shown:
        yield silent
        return
    shell = sys.modules.get("IPython") and sys.modules["IPython"].get_ipython()
    display = _bars if sys.stderr.isatty() else _plain_lines
    with (_in_notebook if hasattr(shell, "kernel") else display)() as report, reporting(report):
        yield report


@contextmanager
def _in_notebook() -> Iterator[Progress]:
    """One output that is redrawn, and emptied at the end. It needs no widgets."""
    display = importlib.import_module("IPython.display").display
    handle, running, drawn = display({"text/html": ""}, raw=True, display_id=True), {}, 0.0

    def report(name: str, done: int, total: int, remark: str) -> None:
        nonlocal drawn
        is_new = name not in running
        share = f' value="{done}" max="{total}"' if total > 1 else ""
        text = escape(f"{name}: {remark}" if remark else name)
        running[name] = f"<div><progress{share}></progress> {text}</div>"
        if done >= total:
            del running[name]
        elif is_new or time.monotonic() - drawn > _REDRAW:
            handle.update({"text/html": "".join(running.values())}, raw=True)
            drawn = time.monotonic()

    try:
        yield report
    finally:
        handle.update({"text/html": ""}, raw=True)


@contextmanager
def _bars() -> Iterator[Progress]:
    tasks: dict[str, TaskID] = {}
    columns: tuple[Any, ...] = SpinnerColumn(), *Bars.get_default_columns(), "{task.fields[remark]}"
    # A report that goes to a file must not be drawn into the bars' stream.
    piped = not sys.stdout.isatty()
    bars = Bars(*columns, console=Console(stderr=True), transient=True, redirect_stdout=not piped)

    def report(name: str, done: int, total: int, remark: str) -> None:
        if name not in tasks:
            tasks[name] = bars.add_task(name, total=total if total > 1 else None, remark=remark)
        bars.update(tasks[name], completed=done, remark=remark)
        if done >= total:
            bars.remove_task(tasks.pop(name))

    with bars:
        yield report


@contextmanager
def _plain_lines() -> Iterator[Progress]:
    """A line for each outermost stage that keeps the user waiting, and fewer while it lasts."""
    running: dict[str, str] = {}
    ended = threading.Event()

    def report(name: str, done: int, total: int, remark: str) -> None:
        running[name] = f"{name} ... {done / total:.0%} {remark}" if total > 1 else f"{name} ..."
        if done >= total:
            del running[name]

    def watch() -> None:
        spoke, last, patience = time.monotonic(), "", _NEXT_WORD
        while not ended.wait(0.1):
            for name, line in list(running.copy().items())[:1]:
                if time.monotonic() - spoke > (patience if name == last else _FIRST_WORD):
                    print(line.rstrip(), file=sys.stderr, flush=True)
                    patience = min(2 * patience, _LONGEST_SILENCE) if name == last else _NEXT_WORD
                    spoke, last = time.monotonic(), name

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield report
    finally:
        ended.set()
        watcher.join()
