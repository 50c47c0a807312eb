"""Study files and flags for coded tables: code lists, index dates, databases and data models."""

import datetime as dt
import shlex
from pathlib import Path

import duckdb
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from small_omop import write_omop

import lagcurve as lc
from lagcurve.cli import main
from lagcurve.cli.arguments import make_panel
from lagcurve.cli.study_file import read_study

PAGE = (Path(__file__).parents[2] / "docs/tutorials/claims.md").read_text("utf-8")
STUDY = PAGE.split("```toml")[1].split("```")[0]
TABLES = ("people", "fills", "diagnoses", "labs")
PERIODS = "periods people --id id --end left --start enrolled --every 1y --out out.parquet"

pytestmark = pytest.mark.filterwarnings("ignore::lagcurve.LagcurveWarning")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, claims = tmp_path_factory.mktemp("claims"), lc.datasets.claims(2_000)
    with duckdb.connect(folder / "claims.duckdb") as connection:
        for name in TABLES:
            getattr(claims, name).write_csv(folder / f"{name}.csv")
            connection.from_arrow(getattr(claims, name).to_arrow()).create(name)
    (folder / "statins.csv").write_text(
        "term;Code\nsimvastatin;C10AA01\natorvastatin;C10AA05\nrosuvastatin;C10AA07\n"
    )
    return folder


def table_of(folder, study):
    (folder / "study.toml").write_text(study)
    return make_panel(read_study(folder / "study.toml"), lc.Local())._frame.collect()


def test_the_manuals_study_makes_the_manuals_table_from_files_and_from_a_database(folder, capsys):
    names = {}
    exec(PAGE.split("```python")[1].split("```")[0].replace("20_000", "2_000"), names)
    assert_frame_equal(table_of(folder, STUDY), names["periods"].collect())
    assert main(["run", str(folder / "study.toml")]) == 0
    assert "Left out, none with 365d free of it" in (folder / "report.html").read_text("utf-8")
    assert "Warning: Of the codes for the events of 'diabetes'" in capsys.readouterr().err

    study = (
        STUDY.replace('"labs.csv"', "\"SELECT * FROM labs WHERE loinc <> 'a,b'\"")
        + '[file]\ndatabase = "claims.duckdb"'
    )
    for name in TABLES:
        study = study.replace(f'"{name}.csv"', f'"main.{name}"')
    assert_frame_equal(table_of(folder, study), names["periods"].collect())


def test_a_study_adjusts_for_every_code(folder):
    join = '{all_codes = "diagnoses.csv", time = "day", code = "icd", name = "dx", window = "1y", exclude = "stroke"},'
    study = STUDY.replace("join = [", f"join = [{join}").replace("covariates = [", 'covariates = ["dx", ')
    seen = table_of(folder, study)["dx"].explode().drop_nulls()
    assert "I10" in seen and not seen.str.starts_with("I63").any()
    assert main(["run", str(folder / "study.toml")]) == 0
    assert f"{seen.n_unique()} codes of &#x27;dx&#x27;" in (folder / "report.html").read_text("utf-8")


def test_flags_take_rules_and_lists(folder, monkeypatch):
    monkeypatch.chdir(folder)
    flags = [
        *(
            "--database",
            "duckdb:///claims.duckdb",
            "--codes",
            "pain=M54*,K21.9",
            "--index",
            "a",
            "--washout",
            "30d",
        ),
        *("--join", "events=diagnoses,time=day,name=a,\"where=icd IN ('I10', 'E66.9')\""),
        *("--join", "events=diagnoses.csv,time=day,name=b,code=icd,codes=pain,codes=I10,window=1y"),
    ]
    assert main([*shlex.split(PERIODS), *flags]) == 0
    join = [
        lc.Events("diagnoses.csv", time="day", name="a", code="icd", codes=["I10", "E66.9"]),
        lc.Events(
            "diagnoses.csv", time="day", name="b", code="icd", codes=["M54*", "K21.9", "I10"], window="1y"
        ),
    ]
    roles = {"id": "id", "start": "enrolled", "end": "left", "every": "1y"}
    expected = lc.to_periods("people.csv", **roles, join=join, index="a", washout="30d")
    assert_frame_equal(pl.read_parquet("out.parquet"), expected.collect(), check_dtypes=False)


def test_data_models_need_only_codes(tmp_path):
    out, common = tmp_path / "out.parquet", "--every 10d --follow-up 2 --codes first=10"
    flags = "--index name=drug,drugs.a=first,drugs.b=20 --join conditions.ulcer=30 --join measurements.ldl=50"
    (tmp_path / "omop").mkdir()
    command = (
        f"periods {write_omop(tmp_path / 'omop', 'csv')} --model omop --id person_id --out {out} {common}"
    )
    assert main(shlex.split(f"{command} {flags} --join all_codes=drugs,exclude=first,exclude=99")) == 0
    assert pl.read_parquet(out)["drugs"].to_list() == [[], [], [20], [20]]
    assert pl.read_parquet(out)["drug", "ulcer", "ldl"].rows() == [
        *[("a", 1, 3.5)] * 2,
        ("b", 0, None),
        ("b", 0, 2),
    ]

    times = [dt.datetime(2020, 1, day) for day in (1, 5, 21)]
    events = pl.DataFrame(
        {"subject_id": 1, "time": times, "code": ["LAB", "DX", "LAB"], "numeric_value": 2.0}
    )
    events.write_parquet(tmp_path / "meds" / "data" / "0.parquet", mkdir=True)
    command = f"periods {tmp_path / 'meds'} --model meds --id subject_id --out {out} {common}"
    assert (
        main(shlex.split(f"{command} --join events=D*,name=n --join readings.x=LAB --join all_codes=events"))
        == 0
    )
    assert pl.read_parquet(out)["n", "x", "codes"].rows() == [(0, 2, ["LAB"]), (1, 2, ["DX", "LAB"])]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--codes a=people.csv", "Cannot tell which column"),
        ("--codes a", "each name once"),
        ("--codes a=statins.csv --out statins.csv", "also the data"),
        ("--join events=fills,time=day,name=n,code=days,codes=030", "numbers, but the list has text: 1 code"),
        ("--join 'events=fills,time=day,name=n,where=days IN (7, 30)'", "goes in double quotes"),
        (
            "--join all_codes=diagnoses,time=day,code=icd,name=dx --out out.csv",
            "holds lists, which CSV cannot",
        ),
        ("--join all_codes=diagnoses,time=day,code=icd,name=dx --treatment dx", "which is a list of codes"),
        ("--join all_codes=labs,time=day,code=result,name=dx", "Convert it to text or whole numbers"),
        (
            "--join all_codes=diagnoses,time=day,code=icd,name=dx,exclude=*",
            "no record matches what exclude leaves",
        ),
        ("--join drugs=1", "With model omop"),
        ("""--join 'events=fills" AS x --,time=day,name=n'""", "does not exist"),
        ("--schema cdm", "Give model omop"),
        ("--missing=-99", "has no use"),
        (
            "--database postgresql://ann:hunter2@127.0.0.1:1/x",
            "Cannot query postgresql://ann:***@127.0.0.1:1/x",
        ),
        ("--databse=postgresql://ann:hunter2@127.0.0.1:1/x", "databse"),
        ("postgresql://ann:hunter2@127.0.0.1:1/x", "ann:***@"),
    ],
)
def test_bad_flags(folder, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(folder)
    database = "" if "--database" in flags else "--database claims.duckdb"
    command = PERIODS.removesuffix("--out out.parquet") if "--out" in flags else PERIODS
    assert main(shlex.split(f"{command} {database} {flags}")) == 2
    printed = "".join(capsys.readouterr())
    assert message in printed and "hunter2" not in printed
