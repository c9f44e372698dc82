"""Shows an operation's progress, and stops the operation on Ctrl-C."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

import typer

from phantomfit.cli.printing import plain_console, print_warnings
from phantomfit_operations.progress import Cancelled, Progress

INTERRUPTED = 130
LINE_SECONDS = 20

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Display:
    """A `progress` callback that draws a bar, or prints plain lines where there is no terminal."""

    def __init__(self) -> None:
        from rich.progress import BarColumn, MofNCompleteColumn, TextColumn
        from rich.progress import Progress as Bar

        self.interrupted = False
        self._console = plain_console(stderr=True)
        self._bar = Bar(
            BarColumn(bar_width=None),
            MofNCompleteColumn(),
            TextColumn("{task.description}", markup=False),
            console=self._console,
            auto_refresh=False,
            transient=True,
        )
        self._task = self._bar.add_task("")
        self._printed, self._printed_at = 0, -float(LINE_SECONDS)

    def __call__(self, progress: Progress) -> bool:
        if progress.kind == "note":
            self._console.print(progress.text)
        elif progress.kind == "warning":
            print_warnings([progress.text])
        elif not self._console.is_terminal:
            self._print_line(progress)
        elif progress.kind == "count":
            self._bar.start()
            text, done, total, _ = progress
            self._bar.update(
                self._task, description=text, completed=done, total=total, refresh=True
            )
        else:
            self.close()
        return self.interrupted  # Compiled code may have swallowed the KeyboardInterrupt.

    def close(self) -> None:
        if self._console.is_terminal:
            self._bar.stop()

    def _print_line(self, count: Progress) -> None:
        is_last, now = count.kind == "last count", time.monotonic()
        if count.done not in (0, self._printed) and (
            is_last or now > self._printed_at + LINE_SECONDS
        ):
            self._console.print(f"{count.done}/{count.total} {count.text}")
            self._printed, self._printed_at = count.done, now


@contextmanager
def shown_progress(if_stopped: str = "Stopped.") -> Iterator[Display]:
    """Yield a progress callback. On Ctrl-C or SIGTERM, print `if_stopped` and exit.

    A second signal kills the process, which loses nothing.
    """
    display = Display()

    def interrupt(*_: object) -> NoReturn:
        for number in _SIGNALS:
            signal.signal(number, signal.SIG_DFL)
        display.interrupted = True
        raise KeyboardInterrupt

    previous = {number: signal.signal(number, interrupt) for number in _SIGNALS}
    try:
        yield display
    except (KeyboardInterrupt, Cancelled):
        display.close()
        display(Progress(if_stopped))
        raise typer.Exit(INTERRUPTED) from None
    finally:
        display.close()
        for number, handler in previous.items():
            signal.signal(number, handler)
