"""A kind of policy is one class, and one line that makes a `Policy` of it."""

import numpy as np
import polars as pl
import pytest
from helpers import MESSY_ROLES, estimate, messy, numbers, panel

import lagcurve as lc
from lagcurve.policies.kinds import PolicyKind
from lagcurve.policies.rule_inputs import RuleInputs
from lagcurve.policies.state_machine import NATURAL, Action, PolicyAutomaton, State

MESSY = panel(messy(), **MESSY_ROLES)


class Alternate(PolicyKind):
    """Give a level in every other period since time zero."""

    name, assumption = "alternate", "is a toy."

    def rules(self, name, roles, schema):
        return RuleInputs({roles.treatment[0]: pl.lit(self.argument)})

    def automaton(self, periods):
        return PolicyAutomaton((State("on", ((Action(), 1),)), State("off", ((NATURAL, 0),))))


def alternate(level):
    return lc.Policy(Alternate(level))


@pytest.mark.parametrize("options", [{}, {"method": "ipw"}, {"method": "tmle"}, {"weighting": "marginal"}])
def test_a_new_kind_works_with_every_method(options):
    fit = estimate(MESSY, alternate(1), pool=False, **options)
    expected = estimate(MESSY, lc.static(1).at(1, 3), pool=False, **options)
    np.testing.assert_allclose(numbers(fit.curves()), numbers(expected.curves()), 1e-7)


def test_a_new_kind_is_described_compared_and_guarded(tmp_path):
    one, other = (estimate(MESSY, alternate(level), eligible="l > 0", follow_up=2) for level in (1, 0))
    one.save(tmp_path / "fit")
    summary = str(lc.load(tmp_path / "fit"))
    assert "alternate(1)" in summary and "Policy 'policy' is a toy." in summary
    with pytest.raises(lc.LagcurveError, match=r"alternate\(0\)"):
        lc.combine([one, other])
    with pytest.raises(lc.LagcurveError, match=r"alternate\(1\) takes no during\(\)"):
        alternate(1).during(2)
