"""Sequential trials beside pySEQTarget (`pip install pySEQTarget==0.14.3`): per protocol, always against never."""

import argparse
import time
import warnings

import numpy as np
import polars as pl

import lagcurve as lc
from bench.generators.trial_cohort import POLICIES, ROLES, UNTREATED, Cohort, untreated
from bench.harness.measure import in_fresh_process, print_table, serve

COHORT, FOLLOW_UP = Cohort(times=24, starting=-3.0, staying=3.0, risk=-4.6, leaving=-4.4), 12
ARMS = ("sustained", "never")


def ours(data, learner):
    policies = {name: POLICIES[name][0] for name in ARMS}
    fit = lc.estimate(
        lc.Panel(data, **ROLES), policies, eligible=UNTREATED, follow_up=FOLLOW_UP, learner=learner
    )
    fit.curves()
    return fit.contrast(*ARMS)["estimate"].to_list()


def peer(data, draws):
    from pySEQTarget import SEQopts, SEQuential

    time_, last = pl.col("time"), pl.col("time") == pl.col("time").max().over("id")
    # Its eligible rows are made the same as ours: untreated before, and with room for the whole follow-up.
    eligible = (pl.col("a").shift(fill_value=0).over("id") == 0) & (time_ + FOLLOW_UP - 1 <= COHORT.times)
    lost = last & (pl.col("y") == 0) & (time_ < COHORT.times)
    table = data.with_columns(time_ - 1, eligible=eligible.cast(int), lost=lost.cast(int))
    options = SEQopts(
        km_curves=True,
        followup_max=FOLLOW_UP - 1,
        weighted=True,
        weight_preexpansion=True,
        cense_colname="lost",
        bootstrap_nboot=draws,
        seed=0,
    )
    model = SEQuential(
        table, "id", "time", "eligible", "a", "y", ["marker"], ["age", "male"], "censoring", options
    )
    model.expand()
    if draws:
        model.bootstrap()
    model.fit()
    model.survival()
    risks = model.collect().retrieve_data("km_data").filter(estimate="risk").sort("followup")
    treated, control = (risks.filter(a=arm)["pred"].to_numpy()[-FOLLOW_UP:] for arm in (1, 0))
    return (treated - control).tolist()


def measurement(tool, setting, units, seeds):
    warnings.simplefilter("ignore")
    work = {"lagcurve": ours, "pySEQTarget": peer}[tool]
    work(COHORT.table(1500, 0), setting if tool == "lagcurve" else 0)
    seconds, estimates = [], []
    for seed in range(seeds):
        data, started = COHORT.table(units, seed), (time.perf_counter(), time.process_time())
        estimates.append(work(data, setting))
        seconds.append((time.perf_counter() - started[0], time.process_time() - started[1]))
    wall, cpu = np.median(seconds, axis=0)
    return {"seconds": wall, "cpu": cpu, "estimates": estimates}


if __name__ == "__main__":
    serve(measurement)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=20_000)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument(
        "--draws", type=int, default=5, help="bootstrap draws, from which 200 are extrapolated"
    )
    given = parser.parse_args()
    truth = np.subtract(*(COHORT.truth(POLICIES[name][1], FOLLOW_UP, untreated, n=200_000) for name in ARMS))
    runs = {
        "pySEQTarget, no intervals": ("pySEQTarget", 0, given.seeds),
        f"pySEQTarget, {given.draws} draws": ("pySEQTarget", given.draws, 1),
        'lagcurve, "linear"': ("lagcurve", "linear", given.seeds),
        "lagcurve, default": ("lagcurve", "auto", given.seeds),
    }
    results = {
        name: in_fresh_process(tool=tool, setting=setting, units=given.units, seeds=seeds)
        for name, (tool, setting, seeds) in runs.items()
    }
    print_table(
        f"The true risk difference after {FOLLOW_UP} periods is {truth[-1]:.4f}",
        [
            {
                "": name,
                "seconds": f"{result['seconds']:.2f}",
                "CPU seconds": f"{result['cpu']:.2f}",
                "peak GB": f"{result['peak'] / 1e9:.2f}",
                "RMSE × 100": f"{100 * np.sqrt(np.mean((np.array(result['estimates']) - truth) ** 2)):.3f}",
            }
            for name, result in results.items()
        ],
    )
    for clock in ("seconds", "cpu"):
        plain, drawn, linear, default = (result[clock] for result in results.values())
        full = plain + 200 * (drawn - plain) / given.draws
        print(f"\nBy {clock}, 200 draws would take {full:.0f}: {full / default:.1f} times the default's.")
        print(f'Without intervals it takes {plain / linear:.1f} times as long as "linear".')
