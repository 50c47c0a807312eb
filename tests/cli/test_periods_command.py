import shlex
import tomllib
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import estimate, numbers, panel
from polars.testing import assert_frame_equal

import lagcurve as lc
from lagcurve.cli import main

PAGE = (
    (Path(__file__).parents[2] / "docs/reference/command-line.md").read_text("utf-8").split("\n## Periods")[1]
)
COMMAND = shlex.split(PAGE.split("```")[1].removeprefix("sh").replace("\\\n", ""))[1:]
STUDY = PAGE.split("```")[3].removeprefix("toml")
ROLES = {"id": "id", "start": "entered", "end": "left", "every": "1mo", "events": "died"}
ROLES |= {"treatment": "statin", "until": "2021-03-01"}


pytestmark = pytest.mark.filterwarnings("ignore::lagcurve.LagcurveWarning")


@pytest.fixture(autouse=True)
def extracts(tmp_path, monkeypatch):
    rng, n = np.random.default_rng(0), 200
    day = np.timedelta64(1, "D")
    entered = np.datetime64("2020-01-01") + rng.integers(0, 400, n) * day
    left = entered + rng.integers(20, 90, n) * day
    tables = {
        "people": {"entered": entered, "left": left, "died": rng.binomial(1, 0.4, n)},
        "labs": {"day": entered - 3 * day, "ldl": np.append(-99, rng.normal(3, 1, n - 1))},
        "prescriptions": {
            "from": entered + rng.integers(-30, 20, n) * day,
            "to": entered + rng.integers(25, 90, n) * day,
        },
        "strokes": {"day": left - rng.integers(0, 15, n) * day},
    }
    for name, columns in tables.items():
        table = pl.DataFrame({"id": range(n)} | columns)
        (table[::3] if name == "strokes" else table).write_csv(tmp_path / f"{name}.csv")
    monkeypatch.chdir(tmp_path)


def joins(labs="labs.csv", max_age=None, gap=0):
    return [
        lc.Readings(labs, time="day", max_age=max_age),
        lc.Spells("prescriptions.csv", start="from", end="to", name="statin", gap=gap),
        lc.Events("strokes.csv", time="day", name="stroke", outcome=True),
    ]


def test_the_manuals_command_writes_the_librarys_table():
    assert main([*COMMAND, "--missing=-99"]) == 0
    expected = lc.to_periods("people.csv", **ROLES, join=joins(lc.File("labs.csv", missing=-99), "1y", "30d"))
    assert_frame_equal(pl.read_parquet("periods.parquet"), expected.collect())
    assert pl.read_parquet("periods.parquet")["ldl"][0] is None


def test_the_manuals_study_goes_from_extracts_to_a_report(tmp_path, monkeypatch):
    periods = lc.to_periods("people.csv", **ROLES, join=joins(), first_of=["stroke", "died"])
    source = panel(periods, **tomllib.loads(STUDY)["panel"])
    expected = estimate(source, {"natural": lc.natural(), "always": lc.static(1)}).curves()
    Path("study.toml").write_text(STUDY + 'out = "curves.parquet"\n[estimate]\nlearner = "linear"\n')
    monkeypatch.chdir(tmp_path.parent)
    assert main(["run", str(tmp_path / "study.toml")]) == 0
    np.testing.assert_allclose(numbers(pl.read_parquet(tmp_path / "curves.parquet")), numbers(expected))
    assert "statin" in (tmp_path / "report.html").read_text("utf-8")


def follow_up_of(study, capsys):
    Path("study.toml").write_text(study)
    assert main(["run", "study.toml", "--check"]) == 0
    return capsys.readouterr().out


def test_a_study_cuts_at_its_panels_treatment_unless_it_says_otherwise(capsys):
    by_itself, named, uncut = (
        follow_up_of(STUDY.replace("[periods]", f"[periods]\n{line}"), capsys)
        for line in ("", 'treatment = "statin"', "treatment = []")
    )
    assert by_itself == named != uncut


def test_a_study_may_have_readings_as_its_outcome(capsys):
    study = STUDY.replace('"strokes.csv", time = "day", name = "stroke"', '"scores.csv", time = "day"')
    study = (
        study.replace("{ events =", "{ readings =")
        .replace('competing = "died"', "")
        .replace("survival", "auto")
    )
    pl.read_csv("strokes.csv").with_columns(stroke=pl.col("id") / 7).write_csv("scores.csv")
    assert "outcome (continuous)" in follow_up_of(study, capsys)
    Path("study.toml").write_text(study.replace('"after"', '"before"'))
    assert main(["run", "study.toml"]) == 2
    assert "follows its period's treatment" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--join labs.csv", "'labs.csv' does not fit"),
        ("--join time=day", "names one file"),
        ("--join readings=labs.csv", "lacks 'time'"),
        ("--join readings=labs.csv,time=day,maxage=3", "Did you mean 'max_age'"),
        ("--join events=labs.csv,time=day,name=n,outcome=maybe", "True, False or"),
        ("--join readings=labs.csv,time=day,header_row=0", "header_row=0"),
    ],
)
def test_bad_joins(flags, message, capsys):
    assert main([*COMMAND, *flags.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"after"', '"before"', "follows its period's treatment"),
        ('outcome = "stroke"', 'outcome = "ldl"', "its value at each period's start"),
    ],
)
def test_the_wrong_timing_is_refused_before_the_periods_are_made(old, new, message, capsys, monkeypatch):
    monkeypatch.setattr(lc, "to_periods", None)
    Path("study.toml").write_text(STUDY.replace(old, new))
    assert main(["run", "study.toml"]) == 2
    assert message in capsys.readouterr().err


def test_a_joined_file_is_never_overwritten(capsys):
    assert main([*COMMAND[:-1], "labs.csv"]) == 2
    assert "which is also the data" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('every = "1mo"', "", "Give both"),
        ('{ readings = "labs.csv", time = "day" }', '"labs.csv"', "must be tables"),
        ("[output]", "[reshape]\nevery = 3\n[output]", "do not go together"),
        ('"report.html"', '"report.html"\nout = "strokes.csv"', "which is also the data"),
    ],
)
def test_bad_studies(old, new, message, capsys):
    Path("study.toml").write_text(STUDY.replace(old, new))
    assert main(["run", "study.toml"]) == 2
    assert message in capsys.readouterr().err
