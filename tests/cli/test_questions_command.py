import io
import shlex
from pathlib import Path

import polars as pl
import pytest
from helpers import MESSY_ROLES, estimate, messy, panel
from polars.testing import assert_frame_equal

import lagcurve as lc
from lagcurve.cli import main

ROWS = messy(200, 2)
ESTIMATE = (
    "estimate data.csv --id id --time time --treatment a --outcome y --outcome-timing after --baseline w,site "
    "--covariates l --learner linear --policy natural --policy always=1 --policy v1.0=0 --quiet"
)
POLICIES = {"natural": lc.natural(), "always": lc.static(1), "v1.0": lc.static(0)}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROWS.write_csv("data.csv")


def run(command):
    return main(shlex.split(command))


@pytest.mark.filterwarnings("ignore:The regression gives every time")
def test_every_check():
    tables = ("balance", "at-risk", "tipping-points", "bias-contrasts", "regression")
    flags = [f"--{name} {name}.parquet" for name in tables]
    flags += [f"--plot-{name} {name}.svg" for name in ("balance", "at-risk", "sensitivity")]
    flags += ["--repeats 2 --sensitivity --bias=-0.1,0.2 --decay 0.5 --regress-contrasts --term dose"]
    flags += ["--term 'dose * w' --attribute always.dose=1 --attribute v1.0.dose=0"]
    assert run(" ".join([ESTIMATE, *flags])) == 0
    fit = estimate(panel(ROWS, **MESSY_ROLES), POLICIES, repeats=2, sensitivity=True)
    doses = {"always": {"dose": 1}, "v1.0": {"dose": 0}}
    wanted = (
        fit.balance(),
        fit.at_risk(),
        pl.concat(fit.tipping_point(name, "natural", decay=0.5) for name in doses),
        pl.concat(fit.sensitivity(name, "natural", bias=[-0.1, 0.2], decay=0.5) for name in doses),
        fit.regress(["dose", "dose * w"], policies=doses, reference="natural"),
    )
    for name, table in zip(tables, wanted, strict=True):
        assert_frame_equal(pl.read_parquet(f"{name}.parquet"), table)
    assert len(list(Path().glob("*.svg"))) == 3


def test_combine(capsys):
    for number in (1, 2):
        ROWS.with_columns(pl.col("y") + 0.1 * number * pl.col("w")).write_csv("data.csv")
        assert run(f"{ESTIMATE} --save fit{number}") == 0
    assert run("combine fit1 fit2 --out -") == 0
    wanted = lc.combine([lc.load("fit1"), lc.load("fit2")]).curves()
    assert_frame_equal(pl.read_csv(io.StringIO(capsys.readouterr().out)), wanted)
    assert run("combine fit1 fit2 --save fit2") == run("combine fit1") == 2
    assert "one of the fits" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--tipping-points t.csv", "Estimate with sensitivity"),
        ("--sensitivity --bias-contrasts t.csv", "needs the values of bias"),
        ("--sensitivity --bias-contrasts t.csv --bias much", "finite number"),
        ("--sensitivity --bias 1", "Name a file"),
        ("--decay 2", "between 0"),
        ("--term w", "nowhere to go"),
        ("--regression r.csv --attribute dose=1", "POLICY.NAME=VALUE"),
        ("--regression r.csv --attribute allways.dose=1", "Did you mean 'always'"),
        ("--method gcomp --balance b.csv", "needs weights"),
    ],
)
def test_refused_before_anything_is_fitted(flags, message, capsys, monkeypatch):
    monkeypatch.delattr("lagcurve.estimation.api.run")
    assert run(f"{ESTIMATE} {flags}") == 2
    assert message in capsys.readouterr().err
