import io
import shlex
from pathlib import Path

import polars as pl
import pytest
from helpers import MESSY_ROLES, estimate, messy, panel
from polars.testing import assert_frame_equal

import lagcurve as lc
from lagcurve.cli import main
from lagcurve.cli.arguments import make_panel
from lagcurve.cli.study_file import read_study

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


STUDY = """
data = "data.csv"
[panel]
id = "id"
time = "time"
treatment = "a"
outcome = "y"
outcome_timing = "after"
outcome_type = "survival"
baseline = ["w", "site"]
covariates = "l"
[policies]
natural = "natural"
always = 1
[estimate]
learner = "linear"
follow_up = 2
modifiers = ["l"]
eligible = { 'low: "l"' = "l < 2", all = true }
[output]
hazard_ratios = "ratios.parquet"
rates = "rates.parquet"
flow = "flow.parquet"
by = "l > 0"
end = 1
report = "report.html"
title = "Strokes"
labels = { y = "stroke, first" }
period = "3mo"
min_count = 8
quiet = true
"""


@pytest.mark.filterwarnings("ignore:min_count protects")
def test_a_protocol_in_a_study_file():
    rows = messy(500, 3, binary=True, complete=True)
    rows.write_csv("data.csv")
    Path("study.toml").write_text(STUDY)
    assert run("run study.toml") == 0
    options = {"eligible": {'low: "l"': "l < 2", "all": True}, "follow_up": 2, "modifiers": "l"}
    policies = {"natural": lc.natural(), "always": lc.static(1)}
    fit = estimate(panel(rows, outcome_type="survival", **MESSY_ROLES), policies, **options)
    asked = {"end": 1, "by": "l > 0"}
    wanted = {
        "ratios": fit.hazard_ratio("always", "natural", **asked),
        "rates": fit.rates(**asked),
        "flow": fit.flow(),
    }
    for name, table in wanted.items():
        assert_frame_equal(pl.read_parquet(f"{name}.parquet"), table)
    html = Path("report.html").read_text("utf-8")
    assert all(
        text in html
        for text in ("<h1>Strokes<", "stroke, first", "months after time zero", "below 8 are hidden")
    )


@pytest.mark.filterwarnings("ignore:A subgroup is too small")
def test_an_event_study_by_flags():
    rows = messy(300, 4).with_columns(sex=pl.col("id") % 2)
    rows.write_csv("data.csv")
    flags = "--baseline sex --eligible 'starts: a = 1' --eligible '\"a[t-1]\" = 0' --follow-up 3"
    flags += " --starts all --placebo 2"
    assert run(f"{ESTIMATE} {flags} --by site,sex --placebos placebos.parquet") == 0
    eligible = {"starts": "a = 1", "new": lc.lag("a") == 0}
    source = panel(rows, baseline=["w", "site", "sex"], covariates="l")
    fit = estimate(source, POLICIES, eligible=eligible, follow_up=3, starts="all", placebo=2)
    wanted = pl.concat(fit.placebo(name, "natural", by=["site", "sex"]) for name in ("always", "v1.0"))
    assert_frame_equal(pl.read_parquet("placebos.parquet"), wanted)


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
        ("--by 'l > 0'", "if it varies, in modifiers"),
        ("--hazard-ratios h.csv", "need the time to an event"),
        ("--placebos p.csv", "--placebo 3"),
        ("--end 2", "Name a file"),
        ("--min-count 8", "is for the report"),
        ("--report r.html --min-count 0", "at least 2"),
        ("--report r.html --period fortnight", 'such as "14d"'),
        ("--report r.html --labels y", "sbp=blood pressure"),
        ("--follow-up 1 --eligible 'x: l > 0' --eligible 'x: w > 0'", "two criteria called 'x'"),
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


@pytest.mark.parametrize("as_flags", [True, False])
def test_further_outcomes(as_flags, capsys):
    rows = ROWS.with_columns(
        cost=pl.col("l").abs(), **{"fell=1": pl.col("l") > 0.5, "cold": pl.col("w") * pl.col("l") > 0}
    )
    rows.write_csv("data.csv")
    if as_flags:
        further = "--secondary cost=total,fell=1 --negative-controls cold=event --end 1"
        assert (
            run(
                f"{ESTIMATE.removesuffix('--quiet')} {further} --outcomes all.parquet --plot-outcomes all.svg"
            )
            == 0
        )
    else:
        study = f"""{STUDY.partition("outcome_timing")[0]}outcome_timing = "after"
        baseline = ["w", "site"]
        covariates = "l"
        secondary = ["cost=total", "fell=1"]
        negative_controls = {{ cold = "event" }}
        [policies]
        natural = "natural"
        always = 1
        "v1.0" = 0
        [estimate]
        learner = "linear"
        [output]
        end = 1
        outcomes = "all.parquet"
        plot_outcomes = "all.svg"
        """
        Path("study.toml").write_text(study)
        assert run("run study.toml") == 0
    roles = {"secondary": {"cost": "total", "fell=1": None}, "negative_controls": {"cold": "event"}}
    fit = estimate(panel(rows, **MESSY_ROLES, **roles), POLICIES)
    with pytest.warns(lc.LagcurveWarning, match="no calibration"):
        wanted = pl.concat(fit.outcomes(name, "natural", time=1) for name in ("always", "v1.0"))
    assert_frame_equal(pl.read_parquet("all.parquet"), wanted)
    printed = capsys.readouterr()
    assert "Every outcome" in printed.out and printed.err.count("no calibration for 'y'") == 1
    assert Path("all.svg").exists()


def test_bins_keep_an_event_and_add_up_a_total():
    rows = pl.DataFrame(
        {"id": [1, 1, 1, 2], "time": [0, 1, 2, 0], "a": 1, "y": [1, 0, 0, 0], "cost": [5, 7, 9, 4]}
    )
    rows.write_csv("visits.csv")
    roles = "--id id --time time --treatment a --outcome y --outcome-timing after --outcome-type event"
    assert run(f"lag visits.csv {roles} --secondary cost=total --every 2 --out bins.parquet") == 0
    assert pl.read_parquet("bins.parquet")["y", "cost"].rows() == [(1, 12), (0, 9), (0, 4)]


@pytest.mark.parametrize(("kind", "died"), [("survival", 0), ("event", 1)])
def test_a_death_after_an_event_in_one_period_counts_unless_the_event_ends_follow_up(kind, died):
    pl.DataFrame({"id": [1, 2], "end": [8, 10], "died": [1, 0], "a": [0, 1]}).write_csv("people.csv")
    pl.DataFrame({"id": [1], "day": [3]}).write_csv("falls.csv")
    Path("study.toml").write_text(
        f"""data = "people.csv"
        [periods]
        end = "end"
        every = 10
        events = "died"
        join = [{{ events = "falls.csv", time = "day", name = "y", outcome = true }}]
        [panel]
        id = "id"
        treatment = "a"
        outcome = "y"
        outcome_timing = "after"
        outcome_type = "{kind}"
        competing = "died"
        """
    )
    rows = make_panel(read_study(Path("study.toml")), lc.Local()).lagged().collect()
    assert rows.filter(id=1)["y", "died"].rows() == [(1, died)]
