"""Faults of the machine, and arguments of the wrong kind, end in a result or in a refusal with a remedy."""

import errno
import importlib.util
import os
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import Sharded, estimate, messy, panel
from numba.core.caching import IndexDataCacheFile
from sklearn.linear_model import Ridge
from sklearn.model_selection import BaseCrossValidator, GridSearchCV

import lagcurve as lc
from lagcurve.cli import main
from lagcurve.engine.storage import scratch, store
from lagcurve.estimation import api
from lagcurve.kernels.compilation.jit import kernel
from lagcurve.learners import registry

SOURCE = panel(messy(40, 1, complete=True))


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize(
    ("error", "remedy"),
    [
        (
            OSError("dlopen(lib_lightgbm.dylib): Library not loaded: @rpath/libomp.dylib"),
            "brew install libomp",
        ),
        (OSError("libgomp.so.1: cannot open shared object file"), "apt install libgomp1"),
        (ModuleNotFoundError("No module named 'lightgbm'"), "Reinstall lightgbm"),
    ],
)
def test_without_lightgbm_only_its_learners_are_refused(error, remedy, monkeypatch):
    monkeypatch.setattr(registry, "import_module", failing(error))
    estimate(SOURCE, lc.static(1), learner={"outcome": "smooth", "treatment": "linear"})
    with pytest.raises(lc.LagcurveError, match="treatment learner 'auto'"):
        estimate(SOURCE, lc.static(1), learner={"outcome": "linear"})
    monkeypatch.setattr(api, "ingested", lambda *_: pytest.fail("the data was read first"))
    with pytest.raises(lc.LagcurveError, match=f'{remedy}.*learner="smooth"'):
        lc.estimate(SOURCE, lc.static(1))


def test_a_kernel_outlives_a_full_or_damaged_cache(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    def compiled(amount):
        path = tmp_path / "adding.py"
        code = f"from {kernel.__module__} import kernel\n@kernel\ndef add(x: int):\n    return x + {amount}\n"
        if not path.exists() or path.read_text() != code:
            path.write_text(code)
        spec = importlib.util.spec_from_file_location("adding", path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "adding", module)
        spec.loader.exec_module(module)
        return module.add

    assert compiled(1)(1) == 2
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_save_data", failing(OSError(errno.ENOSPC, "full")))
        assert compiled(20)(1) == 21
    # The new index had been written, and pointed at the old code.
    assert compiled(20)(1) == 21
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    assert compiled(20)(1) == 21
    again = compiled(20)
    assert again(1) == 21 and again.compile().stats.cache_hits


@pytest.mark.parametrize("code", [errno.EDQUOT, errno.EFBIG, errno.EROFS])
def test_a_scratch_disk_that_takes_no_more_is_named(code, monkeypatch):
    monkeypatch.setattr(store, "write_batch", failing(OSError(code, os.strerror(code))))
    with pytest.raises(lc.LagcurveError, match="The disk that holds the temporary folder"):
        estimate(SOURCE, lc.static(1), engine=Sharded(2, on_disk=True))


def test_the_lack_of_a_temporary_folder_is_named(monkeypatch):
    monkeypatch.setattr(
        scratch.tempfile, "mkdtemp", failing(FileNotFoundError("No usable temporary directory"))
    )
    with pytest.raises(lc.LagcurveError, match="set TMPDIR"):
        estimate(SOURCE, lc.static(1), engine=Sharded(2, on_disk=True))


class Unfinished(BaseCrossValidator):
    def get_n_splits(self, *_, **__):
        return 2


def test_whatever_scikit_learn_raises_is_explained():
    with pytest.raises(lc.LagcurveError, match=r"failed on .*NotImplementedError"):
        estimate(SOURCE, lc.static(1), learner=GridSearchCV(Ridge(), {}, cv=Unfinished()))


@pytest.mark.parametrize("path", [None, 3, b"fit", "a\0b", "x" * 5000])
def test_what_cannot_be_a_path_is_refused(path):
    fit = estimate(SOURCE, lc.static(1), folds=2)
    for call in (fit.save, fit.report, lc.load, lambda path: lc.Local(workdir=path or 0)):
        with pytest.raises(lc.LagcurveError, match=r"must be a path|Give another path"):
            call(path)


@pytest.mark.parametrize("value", [np.array([1, 0]), pl.col("a"), pd.NA])
@pytest.mark.parametrize("argument", ["pool", "progress"])
def test_a_flag_must_be_one_value(argument, value):
    with pytest.raises(lc.LagcurveError, match="True or False"):
        estimate(SOURCE, lc.static(1), **{argument: value})


@pytest.mark.parametrize("value", [None, "1", float("nan")])
def test_a_simulators_setting_must_be_a_number(value):
    for simulator, argument in [("strong_confounding", "alpha"), ("long_follow_up", "memory")]:
        with pytest.raises(lc.LagcurveError, match=f"{argument}=.* must be a number"):
            getattr(lc.datasets, simulator)(**{argument: value})


@pytest.mark.parametrize("option", ["--eligible", "--missing", "--workdir"])
def test_an_argument_in_another_encoding_is_refused(option, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    messy(40, 1, complete=True).write_csv("rows.csv")
    study = "rows.csv --id id --time time --treatment a --outcome y --outcome-timing after --policy p=1"
    study += " --learner linear --follow-up 1"
    assert main(["estimate", *study.split(), option, "caf\udce9"]) == 2
    assert "UTF-8" in capsys.readouterr().err
