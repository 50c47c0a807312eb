"""A progress bar, on standard error or in a notebook, for work that takes long enough to need one."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from html import escape
from typing import Any

_QUIET_SECONDS = 1.0
_FIRST_STAGE = "Reading the panel"


class Progress:
    """Counts the stages of a run and shows nothing. Its subclasses draw a bar."""

    def __init__(self) -> None:
        self._stage, self._finished = _FIRST_STAGE, -1
        self._total: int | None = None

    def expect(self, stages: int) -> None:
        self._total = stages

    def begin(self, stage: str) -> None:
        self._stage, self._finished = stage, self._finished + 1
        self._redraw()

    def appear(self) -> None:
        """Start showing the bar. May be called from another thread."""

    def close(self) -> None: ...

    def _redraw(self) -> None: ...


class _TerminalBar(Progress):
    def __init__(self, transient: bool) -> None:
        from rich import progress as parts
        from rich.console import Console

        super().__init__()
        self._bar = parts.Progress(
            parts.TextColumn("{task.description}"),
            parts.BarColumn(),
            parts.TaskProgressColumn(),
            parts.TimeElapsedColumn(),
            console=Console(stderr=True, force_jupyter=False),
            transient=transient,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task(self._stage, total=None)

    def appear(self) -> None:
        self._bar.start()

    def close(self) -> None:
        if self._bar.live.is_started:
            self._bar.stop()

    def _redraw(self) -> None:
        self._bar.update(self._task, description=self._stage, completed=self._finished, total=self._total)


class _NotebookBar(Progress):
    """A bar in one notebook output that is replaced, then emptied. Redrawn text would pile up in an export."""

    def __init__(self) -> None:
        super().__init__()
        self._output: Any = None

    def appear(self) -> None:
        self._output = sys.modules["IPython.display"].display(self._content(), raw=True, display_id=True)

    def close(self) -> None:
        if self._output is not None:
            self._output.update({"text/plain": ""}, raw=True)

    def _redraw(self) -> None:
        if self._output is not None:
            self._output.update(self._content(), raw=True)

    def _content(self) -> dict[str, str]:
        extent = f' value="{self._finished}" max="{self._total}"' if self._total else ""
        return {
            "text/plain": self._stage,
            "text/html": f"<progress{extent}></progress> {escape(self._stage)}",
        }


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def progress_bar(wanted: bool | str) -> Iterator[Progress]:
    """The progress of a run. With `"auto"`, a bar appears after a second, and only in a terminal or notebook."""
    automatic, notebook = wanted == "auto", _in_notebook()
    watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if automatic else wanted):
        yield Progress()
        return

    progress = _NotebookBar() if notebook else _TerminalBar(transient=automatic)
    delay = threading.Timer(_QUIET_SECONDS if automatic else 0.0, progress.appear)
    delay.start()
    if not automatic:
        delay.join()
    try:
        yield progress
        progress.begin("Done")
    finally:
        delay.cancel()
        delay.join()
        progress.close()
