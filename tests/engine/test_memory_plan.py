"""The memory for learners decides how many units they see, so a diagnostic option must not change it."""

from dataclasses import replace

import pytest
from helpers import MESSY_ROLES, estimate, messy, panel

import lagcurve as lc
from lagcurve.engine.memory_plan import make_plan


@pytest.mark.parametrize("rows", [10**4, 3 * 10**5, 5 * 10**5, 10**7])
def test_diagnostics_leave_the_learners_their_memory(rows):
    plans = []

    class Recording(lc.Local):
        def _plan(self, footprint):
            plans.append(make_plan(replace(footprint, rows=rows), 10**9, 1, False))
            return super()._plan(footprint)

    for wanted in (False, True):
        data = panel(messy(60, 3), **MESSY_ROLES)
        estimate(data, lc.static(1), check_markov=wanted, sensitivity=wanted, engine=Recording())
    plain, checked = plans
    assert plain.training_bytes == checked.training_bytes
    assert plain.on_disk <= checked.on_disk
