"""The new-user study of `eunomia.toml` on OHDSI's Eunomia database: from its files, and from each database engine.

The known risks are those of a Kaplan-Meier estimator weighted by the propensity score, at 126 days. Few of its
negative controls happen that soon, so it is also run over ten years, which gives enough of them for calibration.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import uuid
from contextlib import contextmanager
from pathlib import Path

import duckdb
import polars as pl
from adbc_driver_postgresql import dbapi

from bench.harness.measure import print_table, timed

STUDY = Path(__file__).with_suffix(".toml").read_text()
KNOWN = {"celecoxib": (1_800, 0.180), "diclofenac": (830, 0.156)}


def in_duckdb(tables, path):
    with duckdb.connect(path) as connection:
        for name, table in tables.items():
            connection.from_arrow(table.to_arrow()).create(name.upper())
    return f"duckdb:///{path}"


@contextmanager
def in_postgresql(tables, uri):
    """Load the tables into a new schema, with names in lower case as is usual there, and drop it afterwards."""
    schema = f"eunomia_{uuid.uuid4().hex[:8]}"
    with dbapi.connect(uri, autocommit=True) as connection, connection.cursor() as cursor:
        cursor.execute(f"CREATE SCHEMA {schema}")
        try:
            for name, table in tables.items():
                cursor.adbc_ingest(name, table.rename(str.lower).to_arrow(), db_schema_name=schema)
            yield schema
        finally:
            cursor.execute(f"DROP SCHEMA {schema} CASCADE")


def studied(folder, data, schema=None, study=STUDY):
    """Run a study file with only its `data` changed. Returns the seconds, and its three tables."""
    folder.mkdir()
    text = study.replace('data = "eunomia"', f"data = '{data}'")
    (folder / "study.toml").write_text(
        text.replace("[periods]\n", f"[periods]\nschema = '{schema}'\n") if schema else text
    )
    command = [Path(sys.executable).with_name("lagcurve"), "run", folder / "study.toml"]
    seconds, _ = timed(lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL))
    assert "celecoxib" in (folder / "report.html").read_text()
    return seconds, *(pl.read_csv(folder / f"{name}.csv") for name in ("curves", "at-risk", "outcomes"))


def of_outcomes(follow_up, table):
    bleed, controls = table.row(0, named=True), table.filter(role="negative control")
    calibrated = bleed["calibrated_low"] and "{calibrated_low:.2f} to {calibrated_high:.2f}".format(**bleed)
    return {
        "follow-up": follow_up,
        "bleeding": "{estimate:.2f} ({conf_low:.2f} to {conf_high:.2f})".format(**bleed),
        "calibrated": calibrated or "none",
        "controls": controls.height,
        "used in calibration": controls["calibrated_p_value"].count(),
        "with p below 0.05": (controls["p_value"] < 0.05).sum(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="Eunomia's GiBleed tables, as Parquet files")
    parser.add_argument(
        "--postgresql", default=os.environ.get("LAGCURVE_POSTGRESQL"), help="a server to write to"
    )
    arguments = parser.parse_args()
    tables = {path.stem: pl.read_parquet(path) for path in arguments.folder.glob("*.parquet")}
    with tempfile.TemporaryDirectory() as temporary:
        work = Path(temporary)
        runs = {"files": studied(work / "files", arguments.folder.absolute())}
        years = STUDY.replace('"21d"', '"1y"').replace("follow_up = 6", "follow_up = 10")
        *_, in_ten_years = studied(work / "years", arguments.folder.absolute(), study=years)
        runs["DuckDB"] = studied(work / "duckdb", in_duckdb(tables, work / "eunomia.duckdb"))
        if arguments.postgresql:
            with in_postgresql(tables, arguments.postgresql) as schema:
                runs["PostgreSQL"] = studied(work / "postgresql", arguments.postgresql, schema)
    _, curves, at_risk, outcomes = runs["files"]
    rows = [
        {
            "drug": drug,
            "new users": f"{at_risk.filter(policy=drug, time=1)['following'].item():,}",
            "known": f"{users:,}",
            "risk (standard error)": "{:.4f} ({:.4f})".format(
                *curves.filter(policy=drug, time=6)["estimate", "std_error"].row(0)
            ),
            "weighted Kaplan-Meier": f"{risk:.3f}",
        }
        for drug, (users, risk) in KNOWN.items()
    ]
    print_table("Gastrointestinal bleeding by day 126", rows)
    print_table("Risk ratios", [of_outcomes("126 days", outcomes), of_outcomes("10 years", in_ten_years)])
    rows = [
        {
            "from": name,
            "seconds": f"{seconds:.1f}",
            "every number equals that from the files": own.equals(curves) and others.equals(outcomes),
        }
        for name, (seconds, own, _, others) in runs.items()
    ]
    print_table("Sources", rows)
