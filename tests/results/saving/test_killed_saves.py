"""A writer that is killed at any step blocks nothing, and the next one clears what it left."""

import os
import shutil
import subprocess
import sys
from itertools import count
from pathlib import Path

import pytest
from helpers import estimate, messy, panel

import lagcurve as lc
from lagcurve.results.saving import save_load
from lagcurve.results.saving.atomic_write import replacing

WRITER = """
import sys
from lagcurve.results.saving.atomic_write import replacing
from lagcurve.results.saving.staging import staged
from pathlib import Path
folder = Path(sys.argv[1])
with replacing(folder / "table.csv") as partial, staged(folder / "fit") as staging:
    partial.write_text("theirs")
    staging.mkdir()
    (staging / "switching").touch()
    print(flush=True)
    input()
"""


@pytest.fixture(scope="module")
def fits():
    return [estimate(panel(messy(40, 1, seed=seed)), lc.static(1), folds=2) for seed in (0, 1)]


def files(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def before_each_step(monkeypatch, action):
    """Call `action` before each change that a save makes to a folder."""
    busy = []

    def watched(change):
        def step(*arguments, **keywords):
            if not busy:
                busy.append(True)
                action()
                busy.clear()
            return change(*arguments, **keywords)

        return step

    for name in ("mkdir", "touch", "replace", "rename", "unlink"):
        monkeypatch.setattr(Path, name, watched(getattr(Path, name)))


def prepared(home, start, earlier):
    home.mkdir()
    if start == "empty":
        (home / "fit").mkdir()
    elif start == "earlier fit":
        earlier.save(home / "fit")
    return home


@pytest.mark.skipif(sys.platform == "win32", reason="A lock that is held cannot be copied.")
@pytest.mark.parametrize("start", ["new", "empty", "earlier fit"])
def test_the_next_save_clears_what_a_kill_at_any_step_leaves(fits, start, tmp_path, monkeypatch):
    expected = files(prepared(tmp_path / "clean", "earlier fit", fits[1]))
    home, steps = prepared(tmp_path / "home", start, fits[1]), count()
    with monkeypatch.context() as patch:
        # A copy is what a kill would leave: the same files, and no lock held.
        before_each_step(patch, lambda: shutil.copytree(home, tmp_path / f"killed-{next(steps)}"))
        fits[0].save(home / "fit")
    assert next(steps) > 8
    for killed in tmp_path.glob("killed-*"):
        if start == "earlier fit":
            lc.load(killed / "fit")
        fits[1].save(killed / "fit")
        assert files(killed) == expected


@pytest.mark.parametrize("start", ["new", "empty", "earlier fit"])
def test_saves_that_overlap_leave_one_whole_fit(fits, start, tmp_path, monkeypatch):
    expected = files(prepared(tmp_path / "clean", "earlier fit", fits[0]))
    home, refusals = prepared(tmp_path / "home", start, fits[1]), []

    def save_the_other():
        # Once the first save has switched the folder, the other would rightly win.
        if list(home.rglob(f".lagcurve-*/{save_load.MANIFEST}")):
            try:
                fits[1].save(home / "fit")
            except lc.LagcurveError as error:
                refusals.append(str(error))

    monkeypatch.setattr(save_load, "_PATIENCE_SECONDS", 0)
    with monkeypatch.context() as patch:
        before_each_step(patch, save_the_other)
        fits[0].save(home / "fit")
    assert files(home) == expected
    assert refusals and all("Another process is saving" in text for text in refusals)


def test_another_process_keeps_its_files_until_it_is_killed(fits, tmp_path, monkeypatch):
    monkeypatch.setattr(save_load, "_PATIENCE_SECONDS", 0)
    (tmp_path / "fit").mkdir()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", WRITER, tmp_path], **pipes) as writer:
        writer.stdout.readline()
        theirs = set(tmp_path.rglob("*"))
        with replacing(tmp_path / "table.csv") as partial:
            partial.write_text("ours")
        with pytest.raises(lc.LagcurveError, match="Another process is saving"):
            fits[0].save(tmp_path / "fit")
        assert set(tmp_path.rglob("*")) == theirs | {tmp_path / "table.csv"}
        writer.kill()
    with replacing(tmp_path / "table.csv") as partial:
        partial.write_text("again")
    assert sorted(os.listdir(tmp_path)) == ["fit", "table.csv"]  # noqa: PTH208
    fits[0].save(tmp_path / "fit")
    assert not list(tmp_path.rglob(".*"))


def test_a_file_that_only_looks_like_a_fits_is_left_alone(fits, tmp_path):
    (tmp_path / f"part-{'0' * 32}.parquet").write_text("mine")
    with pytest.raises(lc.LagcurveError, match="not a saved fit"):
        fits[0].save(tmp_path)
