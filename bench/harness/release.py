"""The code of a release, taken from git, to measure beside today's."""

import io
import os
import subprocess
import tarfile
from contextlib import contextmanager
from pathlib import Path

from bench.harness.paths import RESULTS, ROOT

FIRST, SECOND = "25f66ca", "8a33734"
"""The commits of versions 0.1.0 and 0.2.0."""


@contextmanager
def released_code(commit):
    """A context in which new processes import this commit's code as `lagcurve`."""
    folder = RESULTS / commit
    if not (folder / "src" / "lagcurve" / "__init__.py").exists():
        archive = subprocess.check_output(["git", "archive", commit, "src"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    before = os.environ.get("PYTHONPATH", "")
    os.environ["PYTHONPATH"] = str(folder / "src")
    try:
        yield
    finally:
        os.environ["PYTHONPATH"] = before


def is_running(commit):
    """Whether this process has imported this commit's code as `lagcurve`."""
    import lagcurve

    return Path(lagcurve.__file__).is_relative_to(RESULTS / commit)
