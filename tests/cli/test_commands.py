import inspect
import io
import os
import shlex
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import polars as pl
import pytest
from helpers import MESSY_ROLES, estimate, messy, panel
from polars.testing import assert_frame_equal

import lagcurve as lc
from lagcurve.cli import main, options

ROWS = messy(80, 3)
ROLES = (
    "--id id --time time --treatment a --outcome y --outcome-timing after --baseline w,site --covariates l"
)
ESTIMATE = f"estimate data.csv {ROLES} --learner linear --min-probability 0"
TWO = "--policy natural --policy always=1"
STUDY = """
data = "../data.csv"
[panel]
id = "id"
time = "time"
treatment = "a"
outcome = "y"
outcome_timing = "after"
baseline = ["w", "site"]
covariates = ["l"]
lags = 1
[policies]
natural = "natural"
always = 1
[estimate]
learner = { outcome = "linear", treatment = ["linear"], missingness = "linear" }
min_probability = 0
[engine]
threads = 1
[output]
out = "curves.parquet"
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROWS.write_csv("data.csv")
    Path("study").mkdir()


@pytest.fixture
def run(capsys):
    def run(command, status=0):
        code = main(shlex.split(command))
        captured = capsys.readouterr()
        assert code == status, captured.err
        return captured

    return run


def in_python(policies=None, data=ROWS, **arguments):
    policies = policies or {"natural": lc.natural(), "always": lc.static(1)}
    return estimate(panel(data, **MESSY_ROLES), policies, min_probability=0, **arguments)


def table(text):
    return pl.read_csv(io.StringIO(text))


def test_flags_mirror_the_arguments():
    for function, group, elsewhere in (
        (lc.Panel, options.PanelOptions, {"data"}),
        (lc.File, options.FileOptions, {"path"}),
        (lc.estimate, options.EstimateOptions, {"panel", "policies", "engine"}),
    ):
        # A database takes the place of a file's path.
        flags = {field.name for field in fields(group)} - {"database"}
        assert set(inspect.signature(function).parameters) - elsewhere == flags


def test_every_output(run):
    outputs = "--out c.parquet --contrasts k.tsv --diagnostics d.jsonl --plot p.png --plot-contrast k.pdf"
    printed = run(
        f"{ESTIMATE} {TWO} {outputs} --plot-diagnostics d.svg --report r.html --save fit --level 0.9"
    )
    fit = in_python()
    assert_frame_equal(pl.read_parquet("c.parquet"), fit.curves(level=0.9))
    assert_frame_equal(pl.read_csv("k.tsv", separator="\t"), fit.contrast("always", "natural", level=0.9))
    assert_frame_equal(pl.read_ndjson("d.jsonl"), fit.diagnostics())
    assert_frame_equal(lc.load("fit").curves(), fit.curves())
    for name, start in {
        "p.png": b"\x89PNG",
        "k.pdf": b"%PDF",
        "d.svg": b"<?xml",
        "r.html": b"<!doctype",
    }.items():
        assert Path(name).read_bytes().startswith(start)
    assert "90% intervals" in printed.out
    assert "against 'natural'" in printed.out


def test_options_reach_the_estimator(run):
    flags = "--method tmle --no-pool --folds 3 --seed 4 --weighting marginal --workdir scratch --memory 8GB"
    printed = run(f"{ESTIMATE} {TWO} {flags} --by site --multiplier gaussian --draws 50 --out -")
    fit = in_python(method="tmle", pool=False, folds=3, seed=4, weighting="marginal")
    assert_frame_equal(table(printed.out), fit.curves(by="site", multiplier="gaussian", draws=50))
    assert Path("scratch").is_dir()


def test_every_kind_of_policy(run):
    policies = {
        "natural": lc.natural(),
        "no=false": lc.static(0),
        "late=1.at(2, 3)": lc.static(1).at(2, 3),
        "shift(1, upper=1)": lc.shift(1, upper=1),
        "none=scale(0).at(1)": lc.scale(0).at(1),
        "more=ipsi(2)": lc.ipsi(2),
        "same=a": lc.policy("a"),
        "each=static({'a': 1})": lc.static(1),
        """rule=CASE WHEN l >= 0 THEN 1 ELSE "a[t-1]" END.at(3)""": lc.policy(
            pl.when(pl.col("l") >= 0).then(1).otherwise(lc.lag("a"))
        ).at(3),
    }
    printed = run(f"{ESTIMATE} --out - " + " ".join(f"--policy {shlex.quote(typed)}" for typed in policies))
    assert_frame_equal(table(printed.out).drop("policy"), in_python(policies).curves().drop("policy"))


def test_trials_and_policies_with_memory(run):
    policies = {
        "start=1.during(1, 1)": lc.static(1).during(1, 1),
        "grace=static(1).during(2)": lc.static(1).during(2),
        "delay(1)": lc.delay(1),
        "ipsi(odds_ratio=2)": lc.ipsi(odds_ratio=2),
        "soon=CASE WHEN since(l > 0) >= 1 THEN 1 ELSE a END": lc.policy(
            pl.when(lc.since(pl.col("l") > 0) >= 1).then(1).otherwise("a")
        ),
    }
    typed = " ".join(f"--policy {shlex.quote(each)}" for each in policies)
    printed = run(f"{ESTIMATE} --out - {typed} --eligible 'l > -1' --follow-up 3 --times 1,3")
    fit = in_python(policies, eligible="l > -1", follow_up=3, times=[1, 3])
    assert_frame_equal(table(printed.out).drop("policy"), fit.curves().drop("policy"))


def test_summaries_can_be_asked_for(run):
    printed = run(f"{ESTIMATE} --policy always=1 --summaries true --out -")
    source = panel(ROWS, summaries=True, **MESSY_ROLES)
    expected = estimate(source, {"always": lc.static(1)}, min_probability=0).curves()
    assert_frame_equal(table(printed.out), expected)
    assert not expected.equals(in_python({"always": lc.static(1)}).curves())


def test_levels_and_dates_as_typed(run):
    worded = ROWS.with_columns(
        pl.col("a").replace_strict({0: "sugar pill", 1: "site"}),
        pl.date(2020, pl.col("time"), 1).alias("time"),
    )
    worded.write_csv("data.csv", date_format="%d/%m/%Y")
    command = f"{ESTIMATE} --date-format %d/%m/%Y --out -"
    printed = run(f"""{command} --policy 'x=sugar pill.at(2020-02-01)' --policy "y='site'" """)
    fit = in_python({"x": lc.static("sugar pill").at("2020-02-01"), "y": lc.static("site")}, worded)
    assert_frame_equal(table(printed.out).drop("time"), fit.curves().drop("time"))
    assert "level of treatment or the column" in run(f"{command} --policy y=site", 2).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "no policy"),
        ("--policy 'l>=0'", "needs a name"),
        ("--policy 'CASE WHEN l = 0 THEN 1 END'", "needs a name"),
        ("""--policy 'x=static(open("made", "w"))'""", "constants only"),
        ("--policy 'x=shift(1, floor=0)'", "constants only"),
        ("--policy x=", "empty"),
        ("--policy x=1 --policy x=0", "Two policies"),
        ("--policy 'x=1.at(9)'", "time 9"),
        (f"{TWO} --covariates ll", "Did you mean 'l'"),
        (f"{TWO} --lags many", "whole number"),
        (f"{TWO} --method best", "--method"),
        (f"{TWO} --colour red", "--colour"),
        (f"{TWO} --learner outcom=linear", "Did you mean 'outcome'"),
        (f"{TWO} --memory lots", "not a size"),
        (f"{TWO} --level 95", "level"),
        (f"{TWO} --reference usual", "not a policy"),
        (f"{TWO} --by l", "baseline"),
        (f"{TWO} --plot plot.docx", "'.png'"),
        (f"{TWO} --report absent/r.html", "no folder"),
        (f"{TWO} --contrasts data.csv", "also the data"),
        (f"{TWO} --contrasts old.csv", "also out"),
        (f"{TWO} --save .", "not a saved fit"),
        (f"{TWO} --save study --plot study/p.png", "folder of its own"),
        (f"{TWO} --scale odds_ratio", "odds ratio"),
        (f"{TWO} --keep y=max", "without every"),
    ],
)
def test_bad_input_exits_with_2_and_changes_nothing(arguments, message, run):
    Path("old.csv").write_text("old")
    printed = run(f"{ESTIMATE} --out old.csv {arguments}", 2)
    assert message in printed.err
    assert printed.out == ""
    assert Path("old.csv").read_text() == "old"
    assert sorted(path.name for path in Path().iterdir()) == ["data.csv", "old.csv", "study"]


def test_a_late_failure_replaces_no_file(run, monkeypatch):
    def fail(*_, **__):
        raise OSError(28, "No space left on device")

    Path("old.csv").write_text("old")
    monkeypatch.setattr(lc.Fit, "report", fail)
    assert "No space" in run(f"{ESTIMATE} {TWO} --out old.csv --report r.html", 2).err
    assert Path("old.csv").read_text() == "old"
    assert not list(Path().glob(".*"))


def test_check(run):
    printed = run(f"check data.csv {ROLES} --policy 'x=l > 0'")
    assert printed.out.startswith(f"80 units, {ROWS.height} rows, 3 times.")
    assert "treatment (discrete)" in printed.out
    assert "no column" not in printed.err
    assert "'dose'" in run(f"check data.csv {ROLES} --policy 'x=dose > 0'", 2).err
    messy(80, 3, complete=True).filter((pl.col("id") > 0) | (pl.col("time") != 2)).write_csv("data.csv")
    assert "--gaps censor" in run(f"check data.csv {ROLES}", 2).err
    assert run(f"check data.csv {ROLES} --gaps censor").err.startswith("Warning: Follow-up has gaps")


def test_check_applies_the_policies(run):
    messy(80, 3, complete=True).with_columns(flipped=1 - pl.col("a")).write_csv("data.csv")
    check = f"check data.csv {ROLES} --policy "
    assert "computed from the row's own treatment" in run(check + "x=flipped", 2).err
    assert "freezes treatment" in run(check + """'x=COALESCE("a[t-1]", a)'""").err
    assert "a level that nobody received" in run(check + "x=2", 2).err
    assert "Warning" not in run(check + """'x=ipsi(0.5)' --policy 'y="uniform()" < 0.5'""").err


def test_lag(run):
    run(f"lag data.csv {ROLES} --lags 2 --out lagged.arrow")
    expected = panel(ROWS, lags=2, **MESSY_ROLES).lagged().collect()
    assert_frame_equal(pl.read_ipc("lagged.arrow"), expected, check_dtypes=False)


def test_reshaping(run):
    expected = run(f"lag data.csv {ROLES} --out -").out
    ROWS.with_columns(pl.col("time") + 0.25 * (pl.col("id") % 3)).write_csv("visits.csv")
    assert "--every" in run(f"lag visits.csv {ROLES} --out -", 2).err
    assert_frame_equal(
        table(run(f"lag visits.csv {ROLES} --every 1 --out -").out), table(expected), check_dtypes=False
    )
    ROWS.pivot("time", index=["id", "w", "site"], values=["l", "a", "y"]).write_csv("wide.csv")
    wide = " ".join(f"--wide {name}={name}_1,{name}_2,{name}_3" for name in "lay")
    assert run(f"lag wide.csv {ROLES} {wide} --wide-times 1,2,3 --out -").out == expected


def test_binning_keeps_an_event(run):
    Path("visits.csv").write_text("id,time,a,y\n1,0.2,0,1\n1,0.7,0,0\n")
    roles = ROLES.partition("--baseline")[0]
    assert (
        table(run(f"lag visits.csv {roles} --outcome-type survival --every 1 --out -").out)["y"].item() == 1
    )


def test_text_is_never_a_formula(run):
    ROWS.with_columns(pl.col("site").replace({"north": "=1+1", "south": "-2"})).rename({"l": "@l"}).write_csv(
        "data.csv"
    )
    lagged = table(
        run(f"lag data.csv {ROLES.replace('covariates l', 'covariates @l')} --text site --out -").out
    )
    assert set(lagged["site"]) == {"'=1+1", "-2", "west"}
    assert lagged["'@l"].min() < 0


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_study_file(encoding, run):
    Path("study/study.toml").write_text(STUDY, encoding)
    assert "80 units" in run("run study/study.toml --check").out
    assert not Path("study/curves.parquet").exists()
    run("run study/study.toml")
    assert_frame_equal(pl.read_parquet("study/curves.parquet"), in_python().curves())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lags =", "lag =", "Unknown key 'lag' in [panel]. Did you mean 'lags'"),
        ("lags =", "seed =", "belongs in [estimate]"),
        ("[engine]", "[engines]", "Unknown key 'engines'"),
        ('outcome_timing = "after"', "", "lacks 'outcome_timing'"),
        ('"after"', '"later"', "not an option"),
        ("threads = 1", "threads = true", "whole number"),
        ("min_probability = 0", 'pool = "false"', "true or false"),
        ("always = 1", "always = [1]", "one value"),
        ('id = "id"', "id = id", "line 4"),
        ('data = "../data.csv"', "", "data is not named"),
    ],
)
def test_bad_study_files(old, new, message, run):
    Path("study/study.toml").write_text(STUDY.replace(old, new))
    assert message in run("run study/study.toml", 2).err


@pytest.mark.parametrize(
    ("key", "message"),
    [('folds = "absent"', "absent"), ("max_weight = -1", "max_weight"), ("repeats = 0", "repeats")],
)
def test_a_check_refuses_the_options_that_a_run_would(key, message, run):
    Path("study/study.toml").write_text(STUDY.replace("min_probability = 0", key))
    assert message in run("run study/study.toml --check", 2).err


def test_help_and_version(run):
    assert run("--version").out.strip() == f"lagcurve {lc.__version__}"
    assert all(command in run("--help").out for command in ("estimate", "run", "check", "lag"))
    assert "Markov" in run("estimate --help").out


def test_as_a_process_in_a_pipeline():
    messy(5_000, 3).write_csv("data.csv")
    command = [sys.executable, "-c", "import sys; from lagcurve.cli import main; sys.exit(main())"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "env": os.environ | {"LC_ALL": "C"}}
    with subprocess.Popen([*command, *shlex.split(f"lag data.csv {ROLES} --out -")], **pipes) as process:
        assert process.stdout.readline().startswith(b"id,time,")
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)
    failed = subprocess.run([*command, *shlex.split(f"check absent.csv {ROLES}")], **pipes)
    assert (failed.returncode, failed.stderr) == (
        2,
        b"Error: No data file found at 'absent.csv'. Check the path.\n",
    )


def test_a_single_time_needs_no_column(run):
    first = ROWS.filter(time=1)
    first.drop("time").write_csv("data.csv")
    expected = in_python(data=first).curves()
    flags = ESTIMATE.replace("--time time ", "")
    assert_frame_equal(table(run(f"{flags} {TWO} --out -").out), expected)
    Path("study/study.toml").write_text(STUDY.replace('time = "time"\n', ""))
    run("run study/study.toml")
    assert_frame_equal(pl.read_parquet("study/curves.parquet"), expected)
    assert "80 units, 80 rows, 1 time" in run("run study/study.toml --check").out
    assert "no time column is given" in run(f"{flags} {TWO} --every 2", 2).err


def test_wide_columns_need_no_name_for_their_times(run):
    ROWS.filter(pl.col("time") < 3).pivot("time", index="id", values=["a", "y"]).write_csv("wide.csv")
    roles = "--id id --treatment a --outcome y --outcome-timing after --wide a=a_1,a_2 --wide y=y_1,y_2"
    assert run(f"check wide.csv {roles}").out == run(f"check wide.csv {roles} --time time").out


def test_subgroups_by_treatment_are_refused_before_fitting(run):
    assert "by='a' is the treatment" in run(f"{ESTIMATE} {TWO} --by a", 2).err


def test_the_weights_options_and_outputs(run):
    run(f"{ESTIMATE} {TWO} --calibrate true --max-weight 6 --unit-weights w.parquet --plot-overlap o.png")
    assert_frame_equal(
        pl.read_parquet("w.parquet"), in_python(calibrate=True, max_weight=6).weights().collect()
    )
    assert Path("o.png").read_bytes().startswith(b"\x89PNG")
    printed = run(f"{ESTIMATE} {TWO} --calibrate true --max-weight none --out -")
    assert_frame_equal(table(printed.out), in_python(calibrate=True, max_weight=None).curves())
