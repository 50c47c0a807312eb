"""The estimator on real worker processes, all on 127.0.0.1."""

import gc
import os
import pickle
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from coded_panel import coded
from dask import config
from distributed import Client, LocalCluster
from helpers import MESSY_ROLES, Sharded, estimate, messy, numbers, panel
from polars.testing import assert_frame_equal
from pyarrow import fs
from sklearn.linear_model import Ridge

import lagcurve as lc
from lagcurve.cli import main
from lagcurve.engine.dask.engine import Dask
from lagcurve.engine.shards import Threads
from lagcurve.engine.storage.store import DiskShard, PiecedShard

pytestmark = [
    pytest.mark.xdist_group("dask"),
    # Dask leaves sockets to the garbage collector when a worker dies or a connection fails.
    pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"),
]

DATA = messy(400, 3, binary=True).with_columns(
    family=pl.col("id") % 40, weight=1 + pl.col("id") % 3, dose=pl.col("a") + pl.col("l").sin()
)
POLICIES = {"natural": lc.natural(), "always": lc.static(1), "drawn": lc.policy(lc.uniform() < 0.8)}


class ThreeShards(Dask):
    def _plan(self, footprint, slots):
        return replace(super()._plan(footprint, slots), shards=3)


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        # By default a killed worker is given up for good if it is absent 15 s later, as when it is killed again.
        config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client
    # What Dask leaves behind must go while its warnings are still ignored.
    gc.collect()


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one file per time")
    for rows in DATA.sample(fraction=1, shuffle=True, seed=0).partition_by("time"):
        rows.write_parquet(folder / f"{rows['time'][0]}.parquet")
    return folder


@pytest.fixture(scope="module")
def reference():
    return numbers(estimate(panel(DATA, **MESSY_ROLES), POLICIES).curves())


@pytest.mark.parametrize(
    ("roles", "options"),
    [
        ({"cluster": "family", "weights": "weight"}, {"check_markov": True, "follow_up": 2}),
        ({"outcome_type": "survival"}, {"method": "tmle", "weighting": "marginal", "follow_up": 2}),
        ({"outcome_timing": "before"}, {"method": "gcomp", "pool": False}),
        ({"treatment": "dose"}, {"method": "ipw", "calibrate": True, "max_weight": 3, "follow_up": 2}),
        ({"outcome_type": "survival"}, {"eligible": "since(l > 0) < 2 AND a = 1", "follow_up": 2}),
    ],
)
def test_every_method_and_question_matches_the_local_result(client, files, tmp_path, roles, options):
    policy = lc.shift(0.1) if "treatment" in roles else lc.delay(1) if "eligible" in options else lc.ipsi(2)
    source, policies = panel(files, **MESSY_ROLES, **roles), {"natural": lc.natural(), "policy": policy}
    here, there = (
        estimate(source, policies, engine=engine, **options)
        for engine in (None, ThreeShards(client, tmp_path))
    )
    assert len(there._units.items) == 3
    there.save(tmp_path / "saved")
    for ask in (
        lambda fit: numbers(fit.curves(by="site")),
        lambda fit: numbers(fit.contrast("policy", "natural")),
        lambda fit: numbers(fit.average("policy"), "estimate", "std_error"),
        lambda fit: numbers(fit.diagnostics(), "changed", "effective_n", "max_weight"),
        lambda fit: numbers(fit.influence().sort("id", "policy", "time").collect(), "id", "value"),
    ):
        np.testing.assert_allclose(ask(there), ask(here), atol=1e-6)
    np.testing.assert_allclose(
        numbers(lc.load(tmp_path / "saved").curves()), numbers(here.curves()), atol=1e-6
    )


def test_codes_match_the_local_result(client, tmp_path):
    coded(300, codes=20).write_parquet(tmp_path / "coded.parquet")
    source = panel(tmp_path / "coded.parquet", covariates="dx")
    here, there = (
        estimate(source, lc.static(1), engine=each) for each in (None, ThreeShards(client, tmp_path))
    )
    assert_frame_equal(there.curves(), here.curves())
    assert_frame_equal(there.balance(), here.balance(), abs_tol=1e-6)


@pytest.mark.filterwarnings("ignore:The regression gives every time")
def test_the_checks_match_the_local_result(client, files, tmp_path):
    source, policies = panel(files, **MESSY_ROLES), {"natural": lc.natural(), "policy": lc.static(1)}

    options = {"sensitivity": True, "repeats": 2, "follow_up": 2}
    other = estimate(source, policies, seed=1, **options)

    def answers(engine):
        fit = lc.combine([estimate(source, policies, engine=engine, **options), other])
        return (
            fit.sensitivity("policy", "natural", bias=[0.02]),
            fit.regress(["policy", "w"], link="logit"),
            fit.balance(),
            fit.at_risk(),
        )

    for here, there in zip(answers(None), answers(ThreeShards(client, tmp_path)), strict=True):
        assert_frame_equal(here, there, abs_tol=1e-6)


def test_an_event_study_with_modifiers_and_further_outcomes_matches_the_local_result(client, files, tmp_path):
    further = {"secondary": {"dose": "total"}, "negative_controls": {"weight": "event"}}
    source, policies = (
        panel(files, **MESSY_ROLES, **further),
        {"natural": lc.natural(), "never": lc.static(0)},
    )
    options = {
        "eligible": {"treated": "a = 1", "low": "l < 2"},
        "follow_up": 2,
        "starts": "all",
        "placebo": 2,
    }

    def answers(engine):
        fit = estimate(source, policies, modifiers="l", engine=engine, **options)
        with pytest.warns(lc.LagcurveWarning, match="no calibration"):
            outcomes = fit.outcomes(*policies)
        return fit.flow(), fit.placebo(*policies), fit.contrast(*policies, by="l > 0"), outcomes

    for here, there in zip(answers(None), answers(ThreeShards(client, tmp_path)), strict=True):
        assert_frame_equal(here, there, abs_tol=1e-6)


@pytest.mark.parametrize("learner", ["auto", Ridge()])
def test_other_learners_train_on_the_workers(client, tmp_path, learner):
    source = panel(DATA, **MESSY_ROLES)
    here, there = (
        numbers(estimate(source, lc.static(1), learner=learner, follow_up=2, engine=engine).curves())
        for engine in (None, ThreeShards(client, tmp_path))
    )
    assert (np.abs(here - there)[:, 0] < 0.1 * here[:, 1]).all()


def test_only_the_result_outlasts_the_run_and_it_goes_with_the_fit(client, files, tmp_path):
    source, engine = panel(files, **MESSY_ROLES), ThreeShards(client, tmp_path)
    assert source.lagged(engine=engine).collect().equals(source.lagged().collect())
    fit = estimate(source, lc.natural(), engine=engine)
    gc.collect()
    assert [path.name for path in tmp_path.rglob("*.*")] == ["influence.arrow"] * 3
    del fit
    gc.collect()
    assert not any(tmp_path.iterdir())


def test_a_task_on_some_shards_does_not_carry_the_others(monkeypatch):
    sizes, run = [], Threads.map

    def measured(self, function, items):
        if isinstance(function, partial):
            sizes[-1][function.args[0].__name__] = len(pickle.dumps(function))
        return run(self, function, items)

    monkeypatch.setattr(Threads, "map", measured)
    for shards in (2, 20):
        sizes.append({})
        estimate(panel(DATA, **MESSY_ROLES), lc.static(1), engine=Sharded(shards, on_disk=True))
    few, many = sizes
    assert few and [task for task in few if many[task] > few[task] + 200] == []


def test_a_late_repeat_of_a_task_cannot_read_part_of_its_input(tmp_path):
    shard = PiecedShard(DiskShard(tmp_path), readers=0b101)
    shard.save_table("input.0", DATA[:100])
    shard.save_table("input.2", DATA[100:])
    assert shard.table("input").equals(DATA)
    shard.drop("input.0")
    with pytest.raises(FileNotFoundError):
        shard.table("input")


def test_errors_are_the_local_ones(client, tmp_path):
    for data, policy in (
        (pl.concat([DATA, DATA[:9]]), lc.natural()),
        (DATA, lc.policy(pl.col("site").cast(int))),
    ):
        messages = []
        for engine in (None, ThreeShards(client, tmp_path)):
            with pytest.raises(lc.LagcurveError) as refusal:
                estimate(panel(data, baseline="site"), policy, engine=engine)
            messages.append(str(refusal.value).partition(" for ")[0])
        assert messages[0] == messages[1]
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("victim", ["_scatter", "_store_values"])
def test_a_worker_killed_in_mid_run_costs_only_time(client, files, tmp_path, reference, victim):
    def arm(marker=tmp_path / "killed"):
        """The first worker to finish this task's work dies before it can say so."""
        from lagcurve.engine.dask import engine as dask
        from lagcurve.estimators.methods import loop

        module = dask if victim == "_scatter" else loop
        original = getattr(module, victim)

        def dying(*arguments):
            result = original(*arguments)
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                return result
            os.kill(os.getpid(), signal.SIGKILL)

        setattr(module, victim, dying)

    client.wait_for_workers(2, timeout=60)
    client.run(arm)
    fit = estimate(panel(files, **MESSY_ROLES), POLICIES, engine=ThreeShards(client, tmp_path))
    assert (tmp_path / "killed").exists()
    np.testing.assert_allclose(numbers(fit.curves()), reference, atol=1e-6)


def test_a_workdir_that_workers_cannot_see_is_refused(client, tmp_path, monkeypatch):
    # A relative path is a different place for a process that runs elsewhere.
    client.wait_for_workers(2, timeout=60)
    monkeypatch.chdir(tmp_path)
    engine = Dask(client, "scratch", filesystem=fs.LocalFileSystem())
    with pytest.raises(lc.LagcurveError, match="2 of 2 Dask workers cannot see workdir scratch"):
        estimate(panel(DATA), lc.natural(), engine=engine)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def test_an_unused_column_of_python_objects_stays_behind(client, tmp_path):
    rows = DATA.with_columns(pl.Series("notes", [object()] * DATA.height, pl.Object))
    assert panel(rows).summary(engine=lc.Dask(client, tmp_path)).equals(panel(DATA).summary())


def test_a_query_that_cannot_be_sent_is_refused(client, tmp_path):
    lock = threading.Lock()
    rows = pl.io.plugins.register_io_source(lambda *_: lock and iter([DATA]), schema=DATA.schema)
    with pytest.raises(lc.LagcurveError, match=r"cannot be sent.*Parquet"):
        panel(rows).summary(engine=lc.Dask(client, tmp_path))


def test_an_unreachable_scheduler_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("lagcurve.engine.dask.engine._SECONDS_TO_CONNECT", 1)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        with pytest.raises(lc.LagcurveError, match="Cannot reach a Dask scheduler"):
            lc.Dask(f"tcp://127.0.0.1:{held.getsockname()[1]}", workdir=tmp_path)


@contextmanager
def running(*command):
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(command, stdout=log, stderr=log)
        try:
            yield
        finally:
            process.terminate()
            process.wait()


def test_a_cluster_started_by_commands_serves_the_command_line(files, tmp_path, reference):
    dask, port = Path(sys.executable).with_name("dask"), free_port()
    address = f"tcp://127.0.0.1:{port}"
    private = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with (
        running(dask, "scheduler", "--port", str(port), *private),
        running(dask, "worker", address, "--nthreads", "2", "--no-nanny", *private),
        Client(address, timeout=60) as client,
    ):
        client.wait_for_workers(1, timeout=60)
        roles = "--id id --time time --treatment a --outcome y --outcome-timing after --baseline w,site --covariates l"
        where = [
            "--scheduler",
            address,
            "--workdir",
            str(tmp_path / "scratch"),
            "--out",
            str(tmp_path / "curves.csv"),
        ]
        assert (
            main(
                [
                    "estimate",
                    str(files),
                    *roles.split(),
                    "--policy",
                    "always=1",
                    "--learner",
                    "linear",
                    *where,
                ]
            )
            == 0
        )
        fit = estimate(panel(files, **MESSY_ROLES), POLICIES, engine=lc.Dask(client, workdir=tmp_path))
    np.testing.assert_allclose(numbers(pl.read_csv(tmp_path / "curves.csv")), reference[3:6], atol=1e-6)
    # The cluster is gone, and the fit still answers.
    np.testing.assert_allclose(numbers(fit.curves()), reference, atol=1e-6)


def test_an_object_store_as_workdir(client, monkeypatch):
    from moto.server import ThreadedMotoServer

    # With the keys and the region given, and this set, the AWS library asks no other host for them.
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    client.run(lambda: os.environ.update(AWS_EC2_METADATA_DISABLED="true"))
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        endpoint = f"127.0.0.1:{server.get_host_and_port()[1]}"
        uri = f"s3://key:secret@bucket/scratch?region=us-east-1&scheme=http&endpoint_override={endpoint}"
        store, path = fs.FileSystem.from_uri(f"{uri}&allow_bucket_creation=true")
        store.create_dir(path)
        source = panel(DATA.filter(pl.col("time") < 3), covariates="l")
        fit = estimate(source, lc.static(1), engine=lc.Dask(client, workdir=uri))
        np.testing.assert_allclose(
            numbers(fit.curves()), numbers(estimate(source, lc.static(1)).curves()), atol=1e-6
        )
        del fit
        gc.collect()
        assert not [
            entry for entry in store.get_file_info(fs.FileSelector(path, recursive=True)) if entry.is_file
        ]
    finally:
        server.stop()


@pytest.mark.filterwarnings("ignore::lagcurve.LagcurveWarning")
def test_periods_and_bins_match_the_local_ones(client, files, tmp_path):
    people = DATA.group_by("id").agg(pl.max("time", "y").fill_null(0), pl.first("w"))
    doses = DATA.filter(pl.col("id") < 9, a=1).select("id", "time", until=pl.col("time") + 1)
    join = [
        lc.Readings(pl.scan_parquet(files).select("id", "l", day=pl.col("time") - 1), time="day"),
        lc.Spells(doses, start="time", end="until", name="on"),
        lc.Events(files, time="time", where="l > 0", window=2, amount="l", name="recent"),
        lc.Events(files, time="time", code="a", codes=1, name="doses"),
    ]
    new_users = {"index": "doses", "washout": 1, "treatment": "on"}
    engine = ThreeShards(client, tmp_path)
    for make in (
        partial(lc.bin_times, files, id="id", time="time", every=2),
        partial(lc.to_periods, people, id="id", end="time", every=2, events="y", join=join, **new_users),
        partial(lc.to_periods, people, id="id", end="time", every=1, events="y", join=join),
    ):
        here, there = make(), make(engine=engine)
        assert there.collect().equals(here.collect())
    roles = {"treatment": "on", "outcome_type": "survival"}
    assert panel(there, **roles).summary(engine=engine).equals(panel(here, **roles).summary())
