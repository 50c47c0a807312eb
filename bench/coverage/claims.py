"""The manual's new-user study on simulated claims, from the raw tables, against the true risks."""

import argparse
import time

import numpy as np

import lagcurve as lc
from bench.harness.measure import print_table
from bench.harness.replicates import COLUMNS, Cell, Summary, plus_minus, run

DRUGS, PERIODS = {"statin": "C10AA*", "ezetimibe": "C10AX09"}, 8


def new_users(claims, engine):
    """The panel of new users, with the covariates that the simulator's prescribers saw."""
    strokes = {"time": "day", "code": "icd", "codes": "I63*"}
    ldl = {"ldl": ["13457-7", "2089-1"]}
    periods = lc.to_periods(
        claims.people,
        **{"id": "id", "start": "enrolled", "end": "left", "born": "born", "events": "died"},
        every="90d",
        follow_up=PERIODS,
        join=[
            lc.Readings(claims.labs, time="day", code="loinc", value="result", columns=ldl),
            lc.Events(claims.diagnoses, time="day", code="icd", codes="E11*", window="1y", name="diabetes"),
            lc.Events(claims.diagnoses, **strokes, name="strokes"),
            lc.Events(claims.diagnoses, **strokes, name="stroke", outcome=True),
        ],
        index=lc.Spells(claims.fills, start="day", supply="days", code="atc", codes=DRUGS, name="drug"),
        washout="365d",
        treatment="drug",
        first_of=["stroke", "died"],
        engine=engine,
    )
    outcome = {
        "outcome": "stroke",
        "competing": "died",
        "outcome_timing": "after",
        "outcome_type": "survival",
    }
    history = {"baseline": "sex", "covariates": ["age", "ldl", "diabetes", "strokes"]}
    return lc.Panel(
        periods, id="id", time="time", treatment="drug", treatment_times=[1], **outcome, **history
    )


class ClaimsCell(Cell):
    def replicate(self, seed):
        claims, engine, started = (
            self.generator(**self.arguments, seed=seed),
            lc.Local(threads=1),
            time.process_time(),
        )
        options = {"eligible": "time = 1 AND strokes = 0", "follow_up": PERIODS} | self.options
        policies = {drug: lc.static(drug) for drug in DRUGS}
        fit = lc.estimate(new_users(claims, engine), policies, seed=seed, engine=engine, **options)
        curves = fit.curves().join(claims.truth, ["policy", "time"], maintain_order="left")
        return {"seconds": time.process_time() - started} | curves[[*COLUMNS, "truth"]].to_dict(
            as_series=False
        )


def row(cell, place, drug):
    found = Summary(cell, slice(place * PERIODS, (place + 1) * PERIODS))
    errors = 100 * found.errors[:, -1]
    return {
        "learner": cell.options["learner"],
        "drug": drug,
        "true risk at 720 days, %": f"{100 * found.runs[0]['truth'][(place + 1) * PERIODS - 1]:.2f}",
        "bias": plus_minus((errors.mean(), errors.std(ddof=1) / np.sqrt(len(errors))), 2),
        "coverage": plus_minus(found.coverage),
        "of bands": plus_minus(found.band_coverage),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    replicates = parser.parse_args().replicates
    cells = [
        ClaimsCell(lc.datasets.claims, {"n": 20_000}, replicates, {"learner": each})
        for each in ("auto", "linear")
    ]
    run(cells)
    print_table(
        f"20,000 people, {replicates} replicates",
        [row(cell, *each) for cell in cells for each in enumerate(DRUGS)],
    )
