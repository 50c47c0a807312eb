"""`estimate` on a file that changes."""

import pytest
from helpers import MESSY_ROLES, estimate, messy, panel
from polars.testing import assert_frame_equal

import lagcurve as lc
from lagcurve.estimation import api


def curves(made):
    return estimate(made, lc.static(1), folds=2).curves(draws=20)


def test_a_file_that_was_exported_again_is_read_afresh(tmp_path):
    path, rows = tmp_path / "rows.csv", messy(80, 2)
    messy(60, 2, seed=1).write_csv(path)
    made = panel(path, **MESSY_ROLES)
    rows[:, ::-1].write_csv(path)
    assert_frame_equal(curves(made), curves(panel(rows, **MESSY_ROLES)))


def test_a_change_is_refused_while_the_rows_are_read_and_harmless_afterwards(tmp_path, monkeypatch):
    path, rows = tmp_path / "rows.parquet", messy(80, 2)
    expected = curves(panel(rows))

    def rewritten_before(step):
        rows.write_parquet(path)
        usual = getattr(api, step)
        with monkeypatch.context() as patch:
            patch.setattr(api, step, lambda *given: rows[:9].write_parquet(path) or usual(*given))
            return curves(panel(path))

    assert_frame_equal(rewritten_before("ingest"), expected)
    with pytest.raises(lc.LagcurveError, match="while it was being read"):
        rewritten_before("footprint")
