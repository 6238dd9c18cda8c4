"""News of the work in hand, for a terminal, a notebook or a log. Nothing is read as markup."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

LOG_WIDTH = 160  # where there is no terminal to fit
LOG_EVERY_SECONDS = 30


def console_for(*, stderr: bool = False) -> Console:
    console = Console(stderr=stderr, markup=False, highlight=False, emoji=False, force_jupyter=False)
    if not console.is_terminal:
        console.width = LOG_WIDTH
    return console


def say(message: str = "") -> None:
    """News of the work in hand, on standard error."""
    console_for(stderr=True).print(message, soft_wrap=True)


@contextmanager
def progress_bar() -> Iterator[Callable[..., None]]:
    """Yield `update(label, fraction done, news)`.

    A terminal gets a bar with the time left, and a log an occasional line. Any news gets a line of its own at once.
    """
    console = console_for(stderr=True)
    start = time.monotonic()
    logged = float("-inf")
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    bar = Progress(*columns, TextColumn("{task.fields[left]}"), console=console, transient=True, refresh_per_second=2)
    row = bar.add_task("", total=1, left="")

    def update(label: str, fraction: float, news: str = "") -> None:
        nonlocal logged
        now = time.monotonic()
        left = _time_left(now - start, fraction)
        if news:
            console.print(news, soft_wrap=True)
        if console.is_interactive:
            bar.update(row, description=label, completed=fraction, left=left)
            bar.start()
        elif now - logged >= LOG_EVERY_SECONDS:
            logged = now
            say(f"{label} ({fraction:.0%}, {left})" if left else label)

    try:
        yield update
    finally:
        if console.is_interactive:
            bar.stop()


def _time_left(elapsed: float, fraction: float) -> str:
    """At the pace so far. Empty at the start and at the end."""
    if not 0 < fraction < 1:
        return ""
    seconds = elapsed * (1 / fraction - 1)
    return f"{timedelta(seconds=round(seconds))} left"
