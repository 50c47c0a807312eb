"""The first release's code, taken from git, to measure beside today's."""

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
    """Processes that start within this import the release as `lagcurve`."""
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
    import lagcurve

    return Path(lagcurve.__file__).is_relative_to(_FOLDER)
