"""A method is one class and one line in the registry, and the manual's table says what each supports."""

import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import MESSY_ROLES, Sharded, estimate, messy, numbers, panel

import lagcurve as lc
from lagcurve.estimators.methods import registry
from lagcurve.estimators.methods.forward import ForwardWeighted
from lagcurve.estimators.recursion.isotonic import Clip

MESSY = panel(messy(), **MESSY_ROLES)


class HorvitzThompson(ForwardWeighted):
    """With every prediction 0, what is left of φ is the outcome times its cumulative weight."""

    name, title = "horvitz-thompson", "unnormalised weighting"
    assumptions = ("The weights are all there is.",)

    def adjust_q(self, shards, q, diagonal):
        return [Clip(0.0, 0.0)] * len(q.outputs)

    adjust_m = adjust_q


def test_a_new_method_is_one_class_and_one_line(monkeypatch, tmp_path):
    policies, options = {"never": lc.static(0), "later": lc.delay(1)}, {"eligible": "l > 0", "follow_up": 3}
    with pytest.raises(lc.LagcurveError, match="horvitz-thompson"):
        estimate(MESSY, policies, method="horvitz-thompson", **options)

    monkeypatch.setattr(registry, "METHODS", [*registry.METHODS, HorvitzThompson()])

    fit = estimate(MESSY, policies, method="horvitz-thompson", engine=Sharded(2, on_disk=True), **options)
    normalised = estimate(MESSY, policies, method="ipw", **options)
    expected = normalised.curves()["estimate"] * normalised.diagnostics()["mean_weight"]
    np.testing.assert_allclose(fit.curves()["estimate"], expected, atol=1e-9)
    fit.save(tmp_path / "fit")
    loaded = lc.load(tmp_path / "fit")
    np.testing.assert_allclose(numbers(loaded.curves()), numbers(fit.curves()))
    assert "unnormalised weighting" in str(loaded) and "The weights are all there is." in str(loaded)
    with pytest.raises(lc.LagcurveError, match='not supported with method="horvitz-thompson"'):
        estimate(MESSY, policies, method="horvitz-thompson", weighting="marginal")


def manuals_table():
    page = (Path(__file__).parents[3] / "docs/reference/method.md").read_text("utf-8")
    return re.findall(r'^\| `"(\w+)"` \| `"(\w+)"` \| (\w+) \| (\w+) \| (\w+) \|', page, re.MULTILINE)


def test_the_manuals_table_is_the_registry():
    words, odds = {True: "yes", False: "no"}, lc.ipsi(odds_ratio=2)._kind
    assert manuals_table() == [
        (
            each.name,
            each.weighting,
            words[each.uses_weights],
            words[each.models_outcome],
            words[each.supports(odds)],
        )
        for each in registry.METHODS
    ]


@pytest.mark.parametrize(("method", "weighting", "intervals", "outcome_models", "odds"), manuals_table())
def test_each_method_does_as_the_manuals_table_says(method, weighting, intervals, outcome_models, odds):
    options = {"method": method, "weighting": weighting, "follow_up": 2}
    fit = estimate(MESSY, lc.delay(1), eligible="a = 1", **options)
    assert fit.curves()["std_error"].is_not_null().all() == (intervals == "yes")
    assert fit.learners().filter(pl.col("model").str.starts_with("outcome")).is_empty() == (
        outcome_models == "no"
    )
    if odds == "yes":
        assert estimate(MESSY, lc.ipsi(odds_ratio=2), **options).curves().height == 2
    else:
        with pytest.raises(lc.LagcurveError, match="is not built for policy"):
            estimate(MESSY, lc.ipsi(odds_ratio=2), **options)
