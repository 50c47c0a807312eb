"""A forked child works if it can, and is told to use "spawn" if it would hang."""

import json
import os
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest

TESTS = Path(__file__).parents[1]
WITH_FILES = {"path", "scan", "workdir", "batches", "load"}

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks by default."),
    pytest.mark.xdist_group("forks"),
]


@pytest.fixture(scope="module")
def endings(tmp_path_factory):
    scratch = tmp_path_factory.mktemp("forks")
    (scratch / "rows.csv").write_text("id,time,a,y\n1,1,0,0.5\n2,1,1,1.5\n")
    command = [sys.executable, TESTS / "engine" / "forking.py", TESTS / "fixtures" / "fit-format-1", scratch]
    paths = os.pathsep.join([str(TESTS), os.environ.get("PYTHONPATH", "")])
    output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": paths}, text=True)
    found = defaultdict(dict)
    for stage, call, ending in map(json.loads, output.splitlines()):
        refused = ending.startswith("LagcurveError") and '"spawn"' in ending
        found[stage][call] = "refused" if refused else ending
    return found


@pytest.mark.parametrize(
    ("stage", "calls", "ending"),
    [
        ("after imports", 12, "works"),
        ("after a query", 20, "refused"),
        ("late import after nothing", 1, "works"),
        ("late import after a query", 1, "refused"),
        ("parent", 1, "works"),
    ],
)
def test_a_fork_is_refused_only_once_polars_has_threads(endings, stage, calls, ending):
    assert list(endings[stage].values()) == [ending] * calls, endings[stage]


def test_a_panel_made_before_the_fork_costs_only_the_files(endings):
    expected = {call: "refused" if call in WITH_FILES else "works" for call in endings["after imports"]}
    assert endings["after a panel"] == expected
