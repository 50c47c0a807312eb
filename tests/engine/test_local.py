import errno
import gc
import os
import signal
import subprocess
import sys
import tempfile
import textwrap
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from helpers import MESSY_ROLES, Sharded, assert_near_truth, estimate, messy, numbers, panel
from sklearn.linear_model import Ridge

import lagcurve as lc
from lagcurve.engine import batched_scan, local, memory_plan
from lagcurve.engine.shards import Threads
from lagcurve.engine.storage import scratch, store
from lagcurve.panel.rows import size_scan
from lagcurve.polars_internals.plans import has_fixed_order

DATA = messy(binary=True)
SOURCE = panel(DATA, **MESSY_ROLES)
POLICIES = {"always": lc.static(1), "drawn": lc.policy(lc.uniform() < 0.8)}


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    folder = tmp_path / "temporary"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def test_sizes():
    assert [memory_plan.parse_bytes(size) for size in ("2GB", "1.5 GiB", "800mb", 10**9)] == [
        2e9,
        1.5 * 2**30,
        8e8,
        1e9,
    ]
    for memory, message in (("lots", "not a size"), ("50MB", "too small.*at least 600 MB")):
        with pytest.raises(lc.LagcurveError, match=message):
            lc.Local(memory)


@pytest.mark.parametrize(
    ("line", "files"),
    [
        (
            "0::/pod/job",
            {
                "pod/memory.max": 1000,
                "pod/memory.current": 500,
                "pod/memory.stat": "inactive_file 200",
                "pod/job/memory.max": "max",
            },
        ),
        ("4:memory:/elsewhere", {"memory/memory.limit_in_bytes": 1000, "memory/memory.usage_in_bytes": 300}),
    ],
)
def test_container_limits(tmp_path, line, files):
    for name, content in (files | {"own": line}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert memory_plan.container_headroom(tmp_path, tmp_path / "own") == 700


def test_a_panel_too_wide_for_the_budget_is_refused():
    with pytest.raises(lc.LagcurveError, match="needs about"):
        memory_plan.make_plan(memory_plan.Footprint(10**6, 10**4, 10**5, 10**9), 10**8, 2, False)


def test_small_data_never_touches_the_disk(monkeypatch):
    monkeypatch.setattr(tempfile, "mkdtemp", lambda **_: pytest.fail("made a folder"))
    assert estimate(SOURCE, POLICIES).curves().height == 8


def test_a_tiny_budget_spills_and_gives_the_same_result(monkeypatch, temporary):
    context = lc.datasets.strong_confounding(4000, 0.5)
    expected = numbers(estimate(context.panel, context.policy).curves())
    monkeypatch.setattr(local, "working_bytes", lambda _: 12 * 10**6)
    folders = []
    monkeypatch.setattr(scratch, "require_space", lambda folder, needed: folders.append(folder))
    fit = estimate(context.panel, context.policy, engine=lc.Local(threads=2))
    assert len(fit._units.items) > 2 and folders[0].parent == temporary
    np.testing.assert_allclose(numbers(fit.curves()), expected, atol=1e-6)
    assert not any(temporary.iterdir())


@pytest.mark.parametrize("learner", ["auto", Ridge()])
def test_a_sampled_learner_is_reported_and_still_right(learner):
    context = lc.datasets.long_follow_up(8000, 3)
    with pytest.warns(lc.LagcurveWarning, match="learnt from only"):
        fit = lc.estimate(
            context.panel, context.policy, learner=learner, engine=Sharded(3, True, training_bytes=400_000)
        )
    assert_near_truth(fit.curves(), context.truth["truth"], largest_error=0.06)
    assert fit.learners()["share_trained"].min() < 0.25 and "% of the units" in " ".join(str(fit).split())


def test_large_results_belong_to_the_fit_and_go_with_it(monkeypatch, temporary):
    monkeypatch.setattr(local, "_SMALL_RESULT", 0)
    fit = estimate(SOURCE, POLICIES, engine=Sharded(3, on_disk=True))
    assert [path.name for path in temporary.rglob("*.*")] == ["influence.arrow"] * 3
    influence = fit.influence()
    del fit
    gc.collect()
    assert influence.collect().height == 300 * 8
    del influence
    gc.collect()
    assert not any(temporary.iterdir())


class Failing(Ridge):
    failure = RuntimeError

    def fit(self, x, y):
        raise self.failure


class Interrupted(Failing):
    failure = KeyboardInterrupt


@pytest.mark.parametrize("learner", [Failing(), Interrupted()])
@pytest.mark.parametrize("in_workdir", [False, True])
def test_nothing_is_left_after_an_error_or_ctrl_c(learner, in_workdir, temporary):
    (temporary / "mine.txt").write_text("keep")
    with pytest.raises(learner.failure):
        estimate(
            SOURCE,
            POLICIES,
            learner=learner,
            engine=Sharded(3, True, workdir=temporary if in_workdir else None),
        )
    assert [path.name for path in temporary.iterdir()] == ["mine.txt"]


def test_a_full_disk(monkeypatch, temporary):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(store, "write_batch", full)
    with pytest.raises(lc.LagcurveError, match=r"is full.*larger disk"):
        estimate(SOURCE, POLICIES, engine=Sharded(2, True))
    usage = scratch.shutil.disk_usage(temporary)._replace(free=1000)
    monkeypatch.setattr(scratch.shutil, "disk_usage", lambda _: usage)
    with pytest.raises(lc.LagcurveError, match=r"needs about .* of disk space"):
        estimate(SOURCE, POLICIES, engine=Sharded(2, True))
    assert not any(temporary.iterdir())


def test_a_workdir_that_is_a_file(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(lc.LagcurveError, match="Cannot write to workdir"):
        estimate(SOURCE, POLICIES, engine=lc.Local(workdir=tmp_path / "file"))


def kill_a_run(workdir, context, lead, **options):
    """Run in another process, which dies without warning in the middle of a diagonal."""
    script = f"""
        import os, signal
        import lagcurve as lc
        from helpers import *
        from lagcurve.estimators.methods import loop

        store_values = loop._store_values
        def dying(shard, method, diagonal, *rest):
            store_values(shard, method, diagonal, *rest)
            if (shard.owner, diagonal.lead) == ({context}, {lead}):
                os.kill(os.getpid(), signal.SIGKILL)
        loop._store_values = dying
        policies = {{"always": lc.static(1), "drawn": lc.policy(lc.uniform() < 0.8)}}
        engine = Sharded(3, workdir={str(workdir)!r})
        estimate(panel(messy(binary=True), **MESSY_ROLES), policies, engine=engine, **{options})
    """
    run = subprocess.run([sys.executable, "-c", textwrap.dedent(script)], cwd=Path(__file__).parent.parent)
    assert run.returncode == -signal.SIGKILL


@pytest.mark.parametrize(
    ("context", "options"),
    [
        (0, {}),
        (1, {"method": "tmle", "weighting": "marginal"}),
        (1, {"eligible": "a = 1", "follow_up": 4, "calibrate": True}),
        (1, {"eligible": "l > 0", "follow_up": 4, "method": "tmle"}),
    ],
)
def test_a_killed_run_resumes_from_its_last_diagonal(tmp_path, monkeypatch, context, options):
    from lagcurve.estimators.methods import loop

    expected = estimate(SOURCE, POLICIES, engine=Sharded(3), **options)
    kill_a_run(tmp_path, context, 2, **options)
    filled, fit = [], loop.SequentialRegression.fit_diagonal
    monkeypatch.setattr(
        loop.SequentialRegression,
        "fit_diagonal",
        lambda *args, **keywords: filled.append(keywords["diagonal"].lead) or fit(*args, **keywords),
    )
    resumed = estimate(SOURCE, POLICIES, engine=Sharded(3, workdir=tmp_path), **options)
    assert filled == [2, 3] + [0, 1, 2, 3] * (context == 0)
    np.testing.assert_allclose(numbers(resumed.curves()), numbers(expected.curves()), atol=1e-10)
    assert resumed.learners().height == expected.learners().height
    assert resumed.diagnostics().height == 8 and not any(tmp_path.iterdir())


def test_changed_data_or_settings_never_mix_with_a_killed_run(tmp_path):
    kill_a_run(tmp_path, 0, 2)
    left = set(tmp_path.rglob("*"))
    edited = panel(DATA.with_columns(pl.col("l") + (pl.int_range(pl.len()) == 5)), **MESSY_ROLES)
    changes = [
        (edited, POLICIES, {}),
        (panel(DATA, **MESSY_ROLES, lags=2), POLICIES, {}),
        (SOURCE, POLICIES | {"drawn": lc.policy(lc.uniform() < 0.7)}, {}),
        (SOURCE, POLICIES, {"seed": 1}),
    ]
    for source, policies, options in changes:
        with pytest.warns(lc.LagcurveWarning) as caught:
            fit = lc.estimate(
                source, policies, learner="linear", engine=Sharded(3, workdir=tmp_path), **options
            )
        assert "other data or settings" in str(caught[0].message)
        np.testing.assert_allclose(
            numbers(fit.curves()), numbers(estimate(source, policies, **options).curves()), atol=1e-6
        )
    assert set(tmp_path.rglob("*")) == left


def test_what_the_codes_mean_is_part_of_a_runs_name(tmp_path, monkeypatch):
    names, run_folder = [], scratch.run_folder
    monkeypatch.setattr(scratch, "run_folder", lambda *args: names.append(args[1]) or run_folder(*args))
    rows = pd.DataFrame(
        {"id": range(40), "time": 1, "a": [0, 1] * 20, "y": np.sin(range(40)), "x": [1, 2, 3, 3] * 10}
    )
    tables = [rows, rows, rows.astype({"x": "category"})]
    tables += [
        rows.assign(x=pd.Categorical(rows["x"].astype(str), [*order], ordered=True))
        for order in ("123", "321")
    ]
    for index, labels in enumerate([{0: "drug", 1: "placebo"}, {0: "placebo", 1: "drug"}]):
        tables.append(tmp_path / f"{index}.dta")
        pyreadstat.write_dta(rows, tables[-1], variable_value_labels={"a": labels})
    for table in tables:
        estimate(
            panel(table, baseline="x"), lc.static(1), folds=2, engine=lc.Local(workdir=tmp_path / "work")
        )
    assert names[0] == names[1] and len(set(names)) == len(tables) - 1


def test_the_same_analysis_cannot_run_twice_in_one_workdir(tmp_path):
    with scratch.run_folder(tmp_path, "same") as folder:
        with pytest.raises(lc.LagcurveError, match="already running"), scratch.run_folder(tmp_path, "same"):
            pass
        (folder / "notes.txt").write_text("not ours")
    assert [path.name for path in folder.iterdir()] == ["notes.txt"]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "tmle", "weighting": "marginal", "check_markov": True},
        {"method": "tmle", "weighting": "marginal", "eligible": True, "follow_up": 3},
        {"calibrate": True, "eligible": True, "follow_up": 2, "starts": "all", "placebo": 1},
    ],
)
def test_no_name_is_saved_twice_so_any_task_may_be_repeated(options, monkeypatch):
    saved, save = [], store.MemoryShard.save_batch
    monkeypatch.setattr(
        store.MemoryShard,
        "save_batch",
        lambda shard, name, array: saved.append(name) or save(shard, name, array),
    )
    policies = {
        "up": lc.shift(0.1),
        "down": lc.shift(-0.1),
        "drawn": lc.policy(pl.col("l") + lc.uniform() / 9),
    }
    rows = DATA.with_columns(
        again="y", cost=pl.col("w").abs(), fell=pl.when(pl.col("l") < 1).then(pl.col("l") < 0)
    )
    further = {"again": "binary", "cost": "total", "fell": "event"}
    estimate(panel(rows, treatment="l", secondary=further), policies, engine=Sharded(1), **options)
    assert len(saved) == len(set(saved)) > 50


@pytest.mark.parametrize("form", ["parquet", "ipc"])
def test_files_read_in_slices_give_the_same_result(tmp_path, monkeypatch, form):
    monkeypatch.setattr(batched_scan, "_VALUES_PER_PIECE", 1000)
    for rows in DATA.partition_by("time"):
        getattr(rows, f"write_{form}")(tmp_path / f"{rows['time'][0]}.{form}")
    source = panel(tmp_path, **MESSY_ROLES, lags="all")
    assert len(batched_scan.answers(source._frame, lambda rows: rows.select(pl.len()))) > 4
    assert size_scan.measure(source._roles.select(source._frame), source._roles, lc.Local()).times == 4
    expected = estimate(panel(DATA, **MESSY_ROLES, lags="all"), POLICIES).curves()
    np.testing.assert_allclose(
        numbers(estimate(source, POLICIES, engine=Sharded(3, True)).curves()), numbers(expected), atol=1e-6
    )


def test_a_query_whose_row_order_may_vary_is_never_sliced(tmp_path):
    DATA.write_parquet(tmp_path / "data.parquet")
    scan = pl.scan_parquet(tmp_path / "data.parquet")
    for query in (
        scan.with_columns(double=2 * pl.col("l")),
        pl.concat([scan, scan.filter(pl.col("l") > 0)]).rename({"l": "sample"}),
        lc.from_wide(scan.drop("time"), id="id", columns={"x": ["l", "w"]}),
    ):
        assert has_fixed_order(query)
    for query in (
        pl.union([scan, scan]),
        pl.SQLContext(rows=scan).execute("SELECT * FROM rows UNION ALL SELECT * FROM rows"),
        scan.merge_sorted(scan, "id"),
        scan.select(pl.col("id").unique()),
        scan.select(pl.col("id").sort_by("time")),
        scan.select(pl.col("id").value_counts()).unnest("id"),
        scan.select(pl.col("id").shuffle()),
        scan.select(pl.col("id").map_batches(lambda ids: ids, pl.Int64)),
        scan.unique(),
        scan.join(scan, on="id"),
        scan.group_by("id").first(),
        scan.sort("time"),
        DATA.lazy(),
    ):
        assert not has_fixed_order(query)


def test_a_union_is_read_once_through(tmp_path):
    scans = []
    for step in range(3):
        rows = pl.DataFrame({"id": np.arange(60_000), "time": step})
        rows.write_parquet(tmp_path / f"{step}.parquet", row_group_size=2_000)
        scans.append(pl.scan_parquet(tmp_path / f"{step}.parquet").with_columns(a=pl.lit(step)))
    assert pl.concat(batched_scan.batches(pl.union(scans), 25_000)).n_unique() == 180_000


def test_ids_of_128_bits_on_disk():
    ids = pl.col("id").cast(pl.UInt128) + pl.lit(2**127, pl.UInt128)
    source = panel(DATA.with_columns(ids), **MESSY_ROLES)
    assert source.lagged(engine=Sharded(3, True)).collect().equals(source.lagged().collect())


def test_a_task_may_map_in_turn():
    threads = Threads(2)
    sums = threads.map(lambda count: sum(threads.map(abs, range(count))), range(9))
    assert list(sums) == [count * (count - 1) // 2 for count in range(9)]


def test_a_failed_map_leaves_no_task_running():
    begun, finished = threading.Event(), []

    def task(item):
        if item == 0:
            begun.wait()
            raise KeyError(item)
        begun.set()
        time.sleep(0.1)
        finished.append(item)

    with pytest.raises(KeyError):
        list(Threads(2).map(task, range(2)))
    assert finished == [1]


def test_sorted_and_shuffled_rows_give_the_same_result_in_memory():
    rows = messy(301)
    in_order, shuffled = (
        numbers(estimate(panel(each, **MESSY_ROLES), lc.static(1), engine=Sharded(7)).curves())
        for each in (rows, rows.sample(fraction=1, shuffle=True, seed=0))
    )
    np.testing.assert_allclose(in_order, shuffled, 1e-9)
