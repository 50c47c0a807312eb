"""Events that do not end follow-up, and totals: exact identities, simulated truths, and what is said of bad layouts."""

from collections import defaultdict

import numpy as np
import polars as pl
import pytest
from helpers import Sharded, assert_near_truth, estimate, numbers, panel
from scipy import stats
from scipy.special import expit
from sklearn.tree import DecisionTreeRegressor

import lagcurve as lc
from lagcurve.datasets.simulation import long_table

SATURATED = {"learner": DecisionTreeRegressor(), "folds": 1, "min_probability": 0}
BOTH = {"always": lc.static(1), "never": lc.static(0)}
METHODS = [{"method": name} for name in ("sdr", "gcomp", "tmle", "ipw")] + [{"calibrate": True}]
EVERY_METHOD = pytest.mark.parametrize("options", METHODS, ids=str)


def recurrent(n=5000, times=3, seed=0, hidden=0.0, fixed=False):
    """Counts `y` that cluster within units, with death, and dropout both within and after a period."""
    rng = np.random.default_rng(seed)

    def periods():
        frail, present = rng.gamma(2, 0.5, n), np.ones(n, bool)
        treated, count = rng.binomial(1, 0.5, n), np.zeros(n)
        for time in range(times):
            treated = treated if fixed else rng.binomial(1, 0.35 + 0.2 * treated + 0.1 * (count > 0))
            count = rng.poisson(frail * (0.4 - 0.15 * treated))
            died, unseen = (
                rng.random(n) < 0.05 + 0.05 * (count > 0),
                (rng.random(n) < 0.06) & (time < times - 1),
            )
            unknown = unseen | ((rng.random(n) < hidden * (1 + treated)) & ~died)
            yield {
                "a": treated,
                "y": np.where(unknown, np.nan, count),
                "died": died & ~unseen,
                "present": present,
            }
            present = present & ~died & ~unseen & (rng.random(n) > 0.08 + 0.1 * (count > 0) * (not fixed))

    return long_table(periods())


def until_first(rows, condition):
    return rows.filter(~condition.fill_null(False).shift(1, fill_value=False).cum_max().over("id"))


def as_survival(rows):
    """The table cut at each unit's first event, or at the first row on which that is unknown."""
    cut = until_first(rows, (pl.col("y") > 0) | pl.col("y").is_null())
    return cut.with_columns(y=pl.col("y") > 0, died=pl.col("died") & (pl.col("y") == 0))


@EVERY_METHOD
@pytest.mark.parametrize("hidden", [0.0, 0.08])
def test_an_event_from_first_rows_is_survival_on_the_table_cut_at_it(options, hidden):
    rows, roles = recurrent(hidden=hidden), {"competing": "died", "lags": "all"}
    event, survival = (
        estimate(panel(table, outcome_type=kind, **roles), BOTH, **SATURATED, **options)
        for table, kind in ((rows, "event"), (as_survival(rows), "survival"))
    )
    compared = ("estimate", "std_error")[: 1 + (options.get("method") in ("sdr", "tmle"))]
    for question in (lc.Fit.curves, lc.Fit.rates, lambda fit: fit.hazard_ratio(*BOTH)):
        np.testing.assert_allclose(
            *(numbers(question(fit), *compared) for fit in (event, survival)), atol=1e-8
        )
    assert event._tables.follow_up.equals(survival._tables.follow_up)
    assert event.at_risk().equals(survival.at_risk())
    assert set(event.curves()["measure"]) == {"cumulative incidence"}


def ghosh_lin(rows):
    """Σ the Kaplan-Meier share alive at a period's start, times the mean count of those seen in it."""
    seen = rows.drop_nulls("y").group_by("time").agg(pl.col("y", "died").mean()).sort("time")
    alive = (1 - pl.col("died")).cum_prod().shift(1, fill_value=1.0)
    return seen.select((alive * pl.col("y")).cum_sum()).to_series().to_numpy()


@EVERY_METHOD
def test_a_total_is_ghosh_and_lins_mean_count(options):
    rows = recurrent(2000, 5, fixed=True)
    expected = np.concatenate([ghosh_lin(rows.filter(a=arm)) for arm in (1, 0)])
    # Their estimator adjusts for nothing, so the history must not hold the counts.
    roles = {"outcome_type": "total", "competing": "died", "summaries": False}
    blind = rows.with_columns(alive=pl.col("y") * 0)
    source = panel(blind, outcome="alive", secondary="y", **roles)
    fit = estimate(source, BOTH, **SATURATED, **options).outcome("y")
    np.testing.assert_allclose(fit.curves()["estimate"], expected, atol=1e-8)
    assert set(fit.curves()["measure"]) == {"mean total"}


@EVERY_METHOD
def test_a_total_that_is_adjusted_for_its_past_is_ghosh_and_lins_within_each_past(options):
    rows = recurrent(6000, 3, fixed=True).with_columns(pl.col("y").clip(0, 1))

    def onward(units, step):
        """The mean of what each remaining period adds, over units with one past."""
        seen, alike = [unit for unit in units if unit[step]["y"] is not None], defaultdict(list)
        later = np.zeros(2 - step)
        for unit in (unit for unit in seen if not unit[step]["died"] and step < 2):
            alike[unit[step]["y"]].append(unit)
        for group in alike.values():
            later += (
                len(group) / len(seen) * onward([unit for unit in group if len(unit) > step + 1], step + 1)
            )
        return np.append(np.mean([unit[step]["y"] for unit in seen]), later)

    arms = ([each.to_dicts() for each in rows.filter(a=arm).partition_by("id")] for arm in (1, 0))
    expected = np.concatenate([onward(units, 0).cumsum() for units in arms])
    fit = estimate(
        panel(rows, outcome_type="total", competing="died", lags="all"), BOTH, **SATURATED, **options
    )
    np.testing.assert_allclose(fit.curves()["estimate"], expected, atol=1e-8)


@pytest.mark.parametrize("kind", ["event", "total"])
@pytest.mark.parametrize("starts", ["complete", "all"])
@pytest.mark.parametrize("options", [{}, {"method": "tmle"}, {"method": "ipw"}, {"calibrate": True}], ids=str)
def test_the_natural_course_of_trials_without_dropout_is_the_mean_of_what_followed(kind, starts, options):
    rng = np.random.default_rng(1)
    counts, died = rng.poisson(rng.gamma(1, 0.4, (300, 1)), (300, 6)), rng.random((300, 6)) < 0.08
    alive = ~np.pad(died, ((0, 0), (1, 0)))[:, :-1].cumsum(axis=1).astype(bool)
    rows = long_table(
        {"a": rng.binomial(1, 0.5, 300), "y": y, "died": death, "present": present}
        for y, death, present in zip(counts.T, died.T, alive.T, strict=True)
    )
    expected = []
    for period in range(1, 4):
        firsts = range(7 - (period if starts == "all" else 3))
        sums = np.concatenate([(counts * alive)[alive[:, at], at : at + period].sum(axis=1) for at in firsts])
        expected.append(np.mean(sums > 0 if kind == "event" else sums))
    source = panel(rows, outcome_type=kind, competing="died")
    fit = estimate(
        source, lc.natural(), eligible=True, follow_up=3, starts=starts, engine=Sharded(2), **options
    )
    np.testing.assert_allclose(
        fit.curves()["estimate"], expected, atol=2e-3 if "ipw" in str(options) else 1e-9
    )


@pytest.mark.parametrize("kind", ["event", "total"])
def test_asking_for_some_times_still_adds_up_the_others(kind):
    source = panel(recurrent(800, 4), outcome_type=kind, competing="died")
    whole, some = (estimate(source, BOTH, times=times).curves() for times in (None, [2, 4]))
    assert some["time"].to_list() == [2, 4, 2, 4]
    columns = ("estimate", "std_error")
    np.testing.assert_allclose(
        numbers(some, *columns), numbers(whole.filter(pl.col("time") % 2 == 0), *columns)
    )


@pytest.mark.parametrize("kind", ["event", "total"])
def test_an_outcome_that_comes_first_gives_the_same_curve(kind):
    rows = recurrent(800, 4).filter(pl.col("y").is_not_null())
    opening = rows.filter(time=1).with_columns(y=0.0, died=False)
    later = rows.with_columns(pl.col("time") + 1, pl.col("a").shift(-1).over("id"))
    first, after = (
        estimate(
            panel(table, outcome_type=kind, competing="died", outcome_timing=timing, lags=lags),
            BOTH,
            **SATURATED,
        )
        for table, timing, lags in ((pl.concat([opening, later]), "before", "all"), (rows, "after", "all"))
    )
    np.testing.assert_allclose(first.curves()["estimate"][:2], after.curves()["estimate"][:2], atol=1e-8)


@pytest.mark.parametrize("kind", ["event", "total"])
def test_missed_visits_that_hide_the_outcome_are_allowed_for(kind):
    rng, n = np.random.default_rng(3), 20_000

    def periods(always):
        marker, missed = rng.standard_normal(n), np.zeros(n, bool)
        for _ in range(3):
            marker = 0.8 * marker + 0.6 * rng.standard_normal(n)
            count = rng.poisson(0.3 * np.exp(0.6 * marker))
            yield {"a": rng.binomial(1, 0.5, n)} | {
                name: np.where(missed, np.nan, values) for name, values in (("l", marker), ("y", count))
            }
            missed = (rng.random(n) < expit(-1.5 + marker)) & ~missed & (not always)

    sums = np.cumsum([[period["y"] for period in periods(True)] for _ in range(10)], axis=1)
    truth = (sums > 0 if kind == "event" else sums).mean(axis=(0, 2))
    fit = estimate(
        panel(long_table(periods(False)), outcome_type=kind, covariates="l"), lc.natural(), learner="smooth"
    )
    assert_near_truth(fit.curves(), truth, largest_error=0.02)


@pytest.mark.parametrize(
    ("kind", "upper"), [("event", stats.beta.ppf(0.975, 1, 200)), ("total", -np.log(0.025) / 200)]
)
def test_no_events_get_exact_limits(kind, upper):
    rows = long_table({"a": np.arange(200) % 2, "y": np.zeros(200)} for _ in range(2))
    curves = estimate(panel(rows, outcome_type=kind), lc.natural()).curves()
    np.testing.assert_allclose(
        numbers(curves, "estimate", "conf_low", "conf_high"), [[0, 0, upper]] * 2, atol=1e-9
    )


def test_a_few_counts_get_poisson_limits_in_any_unit():
    rows = long_table([{"a": np.arange(400) % 2, "y": 1.0 * (np.arange(400) < 3)}])
    garwood = stats.gamma.ppf([0.025, 0.975], [3, 4]) / 400
    for unit in (1, 250):
        fit = estimate(panel(rows.with_columns(pl.col("y") * unit), outcome_type="total"), lc.natural())
        np.testing.assert_allclose(numbers(fit.curves(), "conf_low", "conf_high")[0], unit * garwood)


def test_an_events_sensitivity_counts_treatment_only_until_the_event():
    rows, options = recurrent(), SATURATED | {"sensitivity": True}
    event, survival = (
        estimate(
            panel(table, outcome_type=kind, competing="died", lags="all"), BOTH, **options
        ).treatment_change()
        for table, kind in ((rows, "event"), (as_survival(rows), "survival"))
    )
    np.testing.assert_allclose(event["estimate"], survival["estimate"], atol=1e-8)


def test_a_placebo_is_the_earlier_period_by_itself():
    rows, options = recurrent(1500, 5), {"eligible": "time > 2", "follow_up": 2, "placebo": 2}
    rows = rows.with_columns(pl.col("y").clip(0, 1)).filter(pl.col("y").is_not_null())
    event, binary, total, mean = (
        estimate(panel(rows, outcome_type=kind), BOTH, **options).placebo(*BOTH)
        for kind in ("event", "binary", "total", "continuous")
    )
    assert event.equals(binary) and total.equals(mean)


def said(rows, roles, **options):
    return " ".join(estimate(panel(rows, competing="died", **roles), BOTH, **options)._metadata.warnings)


def test_survival_that_ignores_many_rows_under_eligible_names_event():
    rows = recurrent(600, 5).with_columns(y=pl.col("y") > 0, died=pl.col("died") & (pl.col("y") == 0))
    survival, trials = {"outcome_type": "survival"}, {"eligible": True, "follow_up": 2}
    assert 'use outcome_type="event"' in said(rows, survival, **trials)
    assert "event" not in said(rows, survival) + said(rows, survival, eligible="time = 1", follow_up=2)
    assert "event" not in said(until_first(rows, pl.col("y")), survival, **trials)


@pytest.mark.parametrize(
    ("kind", "change", "options", "words"),
    [
        ("total", pl.col("y").cum_sum().over("id"), {}, "same amount is counted again"),
        ("event", (pl.col("y") > 0).cum_max().over("id"), {}, "same event is counted again"),
        ("event", pl.when(pl.col("y") > 0).then("y"), {}, "If nothing happened there, put 0"),
        ("total", pl.when(~pl.col("died")).then("y"), {}, "survivors stand in"),
        ("total", pl.when(pl.col("time") != 3).then("y"), {}, "no estimates from time 3 on"),
        ("event", pl.col("y"), {"method": "gcomp"}, "Events recur, and g-computation"),
    ],
)
def test_a_layout_that_would_mislead_draws_a_warning(kind, change, options, words):
    rows = recurrent(800, 4)
    assert words in said(rows.with_columns(y=change), {"outcome_type": kind}, **options)
    assert not said(rows, {"outcome_type": kind})


def test_a_negative_event_is_refused_and_a_negative_cost_is_not():
    rows = recurrent(300).with_columns(y=pl.when(id=7, time=1).then(-2.0).otherwise("y"))
    with pytest.raises(
        lc.LagcurveError, match=r"'y' is an event, but has negative values.*id 7 at time 1, with -2"
    ):
        estimate(panel(rows, outcome_type="event"), BOTH)
    assert estimate(panel(rows, outcome_type="total"), BOTH).curves()["conf_low"].is_finite().all()


def test_totals_and_events_from_dated_records_allow_for_loss_within_a_period():
    rng, n = np.random.default_rng(0), 40_000
    death, loss = rng.exponential([[5], [5]], (2, n))
    owners = np.repeat(np.arange(n), rng.poisson(2, n))
    times, end = rng.uniform(0, 4, len(owners)), np.minimum(np.minimum(death, loss), 4)
    people = pl.DataFrame({"id": np.arange(n), "end": end, "died": death <= end, "a": np.arange(n) % 2})
    records = pl.DataFrame({"id": owners, "day": times}).filter(times <= end[owners])
    join = [
        lc.Events(records, time="day", name=name, outcome=kind)
        for name, kind in (("y", "total"), ("any", True))
    ]
    with pytest.warns(lc.LagcurveWarning, match="not seen whole"):
        rows = lc.to_periods(people, id="id", end="end", every=1, events="died", join=join)
    fit = estimate(
        panel(rows, outcome_type="total", secondary={"any": "event"}, competing="died"), lc.natural()
    )
    # Events come at a rate of 0.5, and deaths at 0.2. Taking every unit with a null total for lost gives 4% less.
    np.testing.assert_allclose(fit.curves()["estimate"][-1], 0.5 * (1 - np.exp(-0.8)) / 0.2, rtol=0.02)
    np.testing.assert_allclose(
        fit.outcome("any").curves()["estimate"][-1], (1 - np.exp(-2.8)) / 1.4, rtol=0.02
    )
