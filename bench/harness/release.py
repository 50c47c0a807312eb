"""The code of version 0.1.0, taken from git, to measure beside today's."""

import io
import os
import subprocess
import tarfile
from contextlib import contextmanager
from pathlib import Path

from bench.harness.paths import RESULTS, ROOT

COMMIT = "25f66ca"
_FOLDER = RESULTS / COMMIT


@contextmanager
def released_code():
    """A context in which new processes import version 0.1.0 as `lagcurve`."""
    if not (_FOLDER / "src" / "lagcurve" / "__init__.py").exists():
        archive = subprocess.check_output(["git", "archive", COMMIT, "src"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(_FOLDER, filter="data")
    before = os.environ.get("PYTHONPATH", "")
    os.environ["PYTHONPATH"] = str(_FOLDER / "src")
    try:
        yield
    finally:
        os.environ["PYTHONPATH"] = before


def is_running():
    """Whether this process has imported version 0.1.0 as `lagcurve`."""
    import lagcurve

    return Path(lagcurve.__file__).is_relative_to(_FOLDER)
