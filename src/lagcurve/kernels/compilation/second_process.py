"""Compile kernels in a second process, which leaves them in numba's cache for this one.

A thread would not do: numba's compiler is written in Python, and holds the GIL.
"""

import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from lagcurve.kernels.compilation.jit import Kernel

_handed_over: set[Kernel] = set()


def compile_beside(kernels: Iterable[Callable[..., Any]]) -> threading.Thread | None:
    """Start a process that compiles, in order, those of the kernels that are not in the cache.

    Returns the thread that awaits the process, or None if none was started. A run does not wait for it: a kernel that
    is called before it is on disk is compiled in this process too.
    """
    wanted = [each for each in kernels if isinstance(each, Kernel) and each not in _handed_over]
    _handed_over.update(wanted)
    names = [each.name for each in wanted if each.is_uncached]
    # In a frozen or embedding program, `sys.executable` would start that program again.
    if (
        not names
        or hasattr(sys, "frozen")
        or not Path(sys.executable or "").name.lower().startswith("python")
    ):
        return None
    thread = threading.Thread(target=_run, args=(names,), name="lagcurve-compile", daemon=True)
    thread.start()
    return thread


def _run(names: list[str]) -> None:
    # With -P and this process's own path, it imports the same packages whatever the working folder holds.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(each for each in map(str, sys.path) if each)}
    with suppress(OSError):
        subprocess.run(
            [sys.executable, "-P", "-m", __name__, *names],
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            check=False,
        )


if __name__ == "__main__":
    for module, _, function in (name.rpartition(".") for name in sys.argv[1:]):
        getattr(import_module(module), function).compile()
