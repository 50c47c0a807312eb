import pytest

import lagcurve as lc
from lagcurve.cli import main
from lagcurve.cli.arguments import make_engine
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


def test_engine_flags_replace_a_study_files_engine(tmp_path, capsys):
    lc.datasets.benchmark(50, 2).data.write_csv(tmp_path / "d.csv")
    study = tmp_path / "study.toml"
    study.write_text(STUDY.replace("WORKDIR", "s3://bucket/a"))
    assert main(["run", str(study), "--check"]) == 2
    assert "a folder on this machine" in capsys.readouterr().err
    assert main(["run", str(study), "--check", "--workdir", str(tmp_path / "here")]) == 0
    assert (tmp_path / "here").is_dir()
