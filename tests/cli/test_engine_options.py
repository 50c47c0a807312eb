import pytest

import lagcurve as lc
from lagcurve.cli.building import make_engine
from lagcurve.cli.options import EngineOptions
from lagcurve.cli.study_file import read_study

STUDY = """data = "d.csv"
panel = { id = "id", time = "time", treatment = "a", outcome = "y", outcome_timing = "after" }
engine.workdir = "WORKDIR"
"""


@pytest.mark.parametrize(
    ("workdir", "expected"), [("scratch", "{}/scratch"), ("s3://bucket/a", "s3://bucket/a")]
)
def test_a_study_files_workdir_starts_from_its_folder_unless_it_is_a_uri(tmp_path, workdir, expected):
    (tmp_path / "study.toml").write_text(STUDY.replace("WORKDIR", workdir))
    assert read_study(tmp_path / "study.toml").engine.workdir == expected.format(tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheduler": "tcp://127.0.0.1:1"}, "needs a workdir"),
        ({"scheduler": "tcp://127.0.0.1:1", "workdir": "w", "memory": "2GB"}, "the workers' own"),
        ({"workdir": "s3://bucket/a"}, "a folder on this machine"),
    ],
)
def test_options_that_do_not_go_together(options, message):
    with pytest.raises(lc.LagcurveError, match=message):
        make_engine(EngineOptions(**options))
