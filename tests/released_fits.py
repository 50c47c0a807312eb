"""Fits of several kinds, and the questions put to them. A release runs this to leave its fixtures:

pip install --no-deps --target FOLDER "git+file://$PWD@COMMIT"
PYTHONPATH=FOLDER python tests/released_fits.py tests/fixtures/release-VERSION
"""

import json
import sys
from contextlib import suppress
from pathlib import Path

import polars as pl
import surface
from helpers import MESSY_ROLES, estimate, messy, panel

import lagcurve as lc

POLICIES = {"treated": lc.static(1), "natural": lc.natural()}
PAIR = tuple(POLICIES)
QUESTIONS = {
    "curves": lambda fit: fit.curves(),
    "subgroups": lambda fit: fit.curves(by="site"),
    "contrast": lambda fit: fit.contrast(*PAIR),
    "average": lambda fit: fit.average(*PAIR),
    "restricted_mean": lambda fit: fit.restricted_mean(*PAIR),
    "influence": lambda fit: fit.influence().collect().sort("id", "policy", "time").head(12),
    "diagnostics": lambda fit: fit.diagnostics(),
    "learners": lambda fit: fit.learners(),
    "markov_check": lambda fit: fit.markov_check(),
    "balance": lambda fit: fit.balance(),
    "at_risk": lambda fit: fit.at_risk(),
    "regress": lambda fit: fit.regress({"w": "w"}, reference="natural"),
    "sensitivity": lambda fit: fit.sensitivity(*PAIR, bias=[0.1]),
    "tipping_point": lambda fit: fit.tipping_point(*PAIR),
    "treatment_change": lambda fit: fit.treatment_change(),
}


def _panel(binary=False, seed=0, **roles):
    rows = messy(120, 2, binary=binary).with_columns(clinic=pl.col("id") % 30, weight=1 + pl.col("id") % 3)
    return panel(rows.with_columns(pl.col("l") + seed * (pl.col("id") % 5 == 0)), **MESSY_ROLES, **roles)


def fits():
    yield "clusters", estimate(_panel(cluster="clinic", weights="weight"), POLICIES, check_markov=True)
    yield "survival", estimate(_panel(True, outcome_type="survival"), POLICIES, method="tmle")
    yield "gcomp", estimate(_panel(), POLICIES, method="gcomp")
    if hasattr(lc, "combine"):
        yield (
            "trials",
            estimate(_panel(), POLICIES, eligible="l > -1", follow_up=1, sensitivity=True, repeats=2),
        )
        yield "imputations", lc.combine(estimate(_panel(True, seed), POLICIES) for seed in range(2))


def answers(fit):
    """The table for each question that the fit can answer."""
    found = {}
    for name, ask in QUESTIONS.items():
        with suppress(lc.LagcurveError, AttributeError):
            found[name] = ask(fit).to_dict(as_series=False)
    return found


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    described = {part: getattr(surface, part)() for part in ("names", "flags", "columns")}
    (folder / "surface.json").write_text(json.dumps(described))
    for name, fit in fits():
        fit.save(folder / name)
        (folder / f"{name}.json").write_text(json.dumps(answers(fit)))
