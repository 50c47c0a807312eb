"""A progress bar on standard error, for work that takes long enough to need one."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import rich.progress

_QUIET_SECONDS = 1.0


class Progress:
    def __init__(self, bar: "rich.progress.Progress | None" = None) -> None:
        self._bar = bar
        self._started = 0
        if bar is not None:
            self._task = bar.add_task("Reading the panel", total=None)

    def expect(self, stages: int) -> None:
        if self._bar is not None:
            self._bar.update(self._task, total=stages)

    def begin(self, stage: str) -> None:
        if self._bar is not None:
            self._bar.update(self._task, description=stage, completed=self._started)
        self._started += 1


@contextmanager
def progress_bar(wanted: bool | str) -> Iterator[Progress]:
    automatic = wanted == "auto"
    notebook = "ipykernel" in sys.modules
    watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if automatic else wanted):
        yield Progress()
        return

    from rich import progress as parts
    from rich.console import Console

    bar = parts.Progress(
        parts.TextColumn("{task.description}"),
        parts.BarColumn(),
        parts.TaskProgressColumn(),
        parts.TimeElapsedColumn(),
        # Rich's own notebook display needs ipywidgets; a line that redraws itself works everywhere.
        console=Console(stderr=True, force_jupyter=False, force_terminal=notebook or None),
        transient=automatic and not notebook,
        redirect_stdout=False,
    )
    progress = Progress(bar)
    delay = threading.Timer(_QUIET_SECONDS, bar.start)
    delay.start()
    if not automatic:
        bar.start()
    try:
        yield progress
        progress.begin("Done")
    finally:
        delay.cancel()
        delay.join()
        if bar.live.is_started:
            bar.stop()
