"""File systems that remember listings, or cannot delete a file while it is mapped."""

import gc
import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from fsspec import AbstractFileSystem
from fsspec.implementations.dirfs import DirFileSystem
from helpers import Sharded, estimate, messy, numbers, panel
from pyarrow import fs
from sklearn.linear_model import Ridge

import lagcurve as lc
from lagcurve.engine.storage import scratch
from lagcurve.engine.storage.object_store import Folder

SOURCE = panel(messy(100, 2), covariates="l")


class Remembering(AbstractFileSystem):
    """A local folder whose listings are cached, as those of s3fs are."""

    cachable = False
    root_marker = "/"

    def ls(self, path, detail=True, **_):
        if path not in self.dircache:
            self.dircache[path] = [
                {"name": str(each), "size": 0, "type": "directory" if each.is_dir() else "file"}
                for each in Path(path).iterdir()
            ]
        return self.dircache[path] if detail else [entry["name"] for entry in self.dircache[path]]

    def _open(self, path, mode="rb", **_):
        return Path(path).open(mode)

    def cat_file(self, path, **_):
        return Path(path).read_bytes()

    def _rm(self, path):
        (Path.rmdir if Path(path).is_dir() else Path.unlink)(Path(path))


@pytest.mark.parametrize(
    "wrap", [lambda system: system, lambda system: fs.PyFileSystem(fs.FSSpecHandler(system)), None]
)
def test_files_that_others_wrote_after_a_listing_are_seen(wrap, tmp_path):
    (tmp_path / "run").mkdir()
    if wrap is None:
        folder = Folder.at("run", DirFileSystem(str(tmp_path), Remembering()))
    else:
        folder = Folder.at(tmp_path / "run", wrap(Remembering()))
    assert folder.names() == []
    (tmp_path / "run" / "first").write_bytes(b"1")
    assert folder.read("first") == b"1" and folder.names() == ["first"]
    (tmp_path / "run" / "second").write_bytes(b"2")
    folder.remove()
    assert not any(tmp_path.iterdir())


def test_something_else_as_a_file_system_is_refused():
    with pytest.raises(lc.LagcurveError, match="not a file system"):
        Folder.at("bucket", "s3")


@pytest.fixture
def mapped_files_stay(monkeypatch, tmp_path):
    """As on Windows. It returns what is put off until exit."""
    if not (regions := Path("/proc/self/maps")).exists():
        pytest.skip("this system does not list mapped files")
    unlink, replace, at_exit = os.unlink, os.replace, []

    def require_unmapped(path, dir_fd=None):
        lines = (line for line in regions.read_text().splitlines() if str(tmp_path) in line)
        paths = (Path(line.split(maxsplit=5)[5]) for line in lines)
        mapped = [each.stat().st_ino for each in paths if each.exists()]
        if os.stat(path, dir_fd=dir_fd).st_ino in mapped:
            raise PermissionError(13, "in use", path)

    def careful_unlink(path, *, dir_fd=None):
        if str(path).endswith(".arrow"):
            require_unmapped(path, dir_fd)
        unlink(path, dir_fd=dir_fd)

    def careful_replace(source, target):
        if Path(target).exists():
            require_unmapped(target)
        replace(source, target)

    monkeypatch.setattr(os, "unlink", careful_unlink)
    monkeypatch.setattr(os, "replace", careful_replace)
    monkeypatch.setattr(scratch, "atexit", SimpleNamespace(register=lambda *call, **_: at_exit.append(call)))
    return at_exit


class Interrupted(Ridge):
    pressed = False

    def predict(self, x):
        if Interrupted.pressed:
            raise KeyboardInterrupt
        return super().predict(x)


def test_files_held_by_a_traceback_block_no_later_run(mapped_files_stay, tmp_path, monkeypatch):
    def run(engine):
        return numbers(estimate(SOURCE, lc.static(1), learner=Interrupted(), folds=2, engine=engine).curves())

    expected, engine = run(None), Sharded(1, threads=1, workdir=tmp_path)
    monkeypatch.setattr(Interrupted, "pressed", True)
    with pytest.raises(KeyboardInterrupt) as held:
        run(engine)
    assert any(tmp_path.rglob("*.arrow"))
    Interrupted.pressed = False
    np.testing.assert_allclose(run(engine), expected)

    del held
    gc.collect()
    for clean, folder in mapped_files_stay:
        clean(folder)
    assert not any(tmp_path.iterdir())


def test_a_small_result_holds_no_scratch_file(mapped_files_stay, tmp_path):
    rows = SOURCE.lagged(engine=Sharded(2, workdir=tmp_path))
    assert not any(tmp_path.iterdir())
    assert rows.select(pl.col("id").n_unique()).collect().item() == 100


def test_the_next_run_removes_what_a_finished_one_could_not(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(scratch.shutil, "rmtree", lambda *_, **__: None)
        with scratch.run_folder(tmp_path, "earlier") as earlier:
            (scratch.new_shards_folder(earlier) / "held.arrow").touch()
    assert earlier.exists()
    with scratch.run_folder(tmp_path, "later"):
        assert not earlier.exists()
