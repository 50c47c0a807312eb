"""Secondary outcomes and negative controls: they leave the primary alone, and each is what it would be by itself."""

import shutil
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from helpers import MESSY_ROLES, Sharded, assert_near_truth, estimate, messy, numbers, panel
from polars.testing import assert_frame_equal
from scipy.special import expit

import lagcurve as lc
from lagcurve.datasets.simulation import long_table
from lagcurve.engine.memory_plan import make_plan
from lagcurve.engine.progress import Progress
from lagcurve.estimators.methods.loop import SequentialRegression
from lagcurve.estimators.outcomes import batches

BOTH = {"always": lc.static(1), "never": lc.static(0)}
TYPES = {
    "score": "continuous",
    "flag": "binary",
    "fall": "event",
    "cost": "total",
    "gappy": "event",
    "none": "event",
}
TRIALS = {"eligible": "l > -1", "follow_up": 3}


def with_further(rows, seed=0):
    rng, n = np.random.default_rng(seed), rows.height
    lean = 0.4 * rows["l"].to_numpy() - 0.3 * rows["a"].to_numpy()

    def sometimes(values):
        return pl.Series(np.where(rng.random(n) < 0.2, np.nan, values), nan_to_null=True)

    return rows.with_columns(
        score=sometimes(lean + rng.standard_normal(n)),
        flag=rng.random(n) < expit(lean),
        fall=rng.poisson(0.2 * np.exp(lean)),
        cost=rng.gamma(0.5, 100 * np.exp(lean)),
        gappy=sometimes(rng.poisson(0.2 * np.exp(lean))),
        none=0,
    )


ROWS = with_further(messy(400, 5))


@pytest.mark.parametrize(
    ("roles", "options"),
    [
        ({}, {"learner": "auto", "sensitivity": True}),
        ({}, TRIALS | {"method": "tmle", "starts": "all", "placebo": 1}),
        ({"outcome": "gappy", "outcome_type": "event"}, TRIALS | {"weighting": "marginal", "repeats": 2}),
        ({"outcome": "cost", "outcome_type": "total"}, {"method": "ipw", "times": [2, 4]}),
    ],
)
def test_the_primary_outcome_is_the_same_with_and_without_the_others(roles, options):
    others = {name: kind for name, kind in TYPES.items() if name != roles.get("outcome")}
    alone, together = (
        estimate(panel(ROWS, **MESSY_ROLES, **roles, secondary=secondary), BOTH, **options)
        for secondary in ((), others)
    )
    for question in (lc.Fit.curves, lc.Fit.diagnostics, lc.Fit.learners, lc.Fit.balance, lc.Fit.at_risk):
        assert question(alone).equals(question(together)), question
    assert together.outcome(roles.get("outcome", "y")).curves().equals(alone.curves())


@pytest.mark.parametrize(
    "options",
    [
        {"calibrate": True},
        {"method": "gcomp"},
        {"method": "ipw"},
        TRIALS | {"method": "tmle", "starts": "all"},
    ],
    ids=str,
)
def test_each_outcome_is_what_it_would_be_as_the_primary_with_the_same_history(options):
    """Without dropout, and with every outcome's past in the history, nothing tells the primary from the others."""
    rows, names = with_further(messy(400, 4, complete=True)), ["fall", "cost", "flag", "score"]
    rows = rows.with_columns(
        score=pl.when(pl.col("time") < 4).then(pl.col("score").fill_null(0.5)).otherwise("score")
    )

    def fitted(primary):
        others = {name: TYPES[name] for name in names if name != primary}
        roles = {"outcome": primary, "outcome_type": TYPES[primary], "secondary": others, "summaries": False}
        return estimate(panel(rows, baseline="w", covariates=["l", *others], **roles), BOTH, **options)

    together = fitted("flag")
    for name in ("fall", "cost", "score"):
        found, expected = (
            numbers(each.curves(), "estimate") for each in (together.outcome(name), fitted(name))
        )
        # Calibration weighs the columns by how well they predict the primary outcome.
        np.testing.assert_allclose(found, expected, rtol=0.1 if "calibrate" in options else 1e-4, atol=1e-5)


def test_the_size_of_a_batch_and_the_company_in_it_change_nothing(monkeypatch):
    rows = ROWS.with_columns((pl.col("fall").shuffle(seed) * 1.0).alias(f"c{seed}") for seed in range(5))
    roles, controls = (
        MESSY_ROLES | {"secondary": {"cost": "total"}},
        {f"c{seed}": "event" for seed in range(5)},
    )
    options = TRIALS | {"learner": "smooth", "sensitivity": True, "placebo": 1}
    together = estimate(
        panel(rows, negative_controls=controls, **roles), BOTH, engine=Sharded(2, True), **options
    )
    monkeypatch.setattr(batches, "_CURVES_AT_ONCE", 1)
    apart = estimate(panel(rows, negative_controls={"c3": "event", "c4": "event"}, **roles), BOTH, **options)
    questions = (lc.Fit.curves, lambda fit: fit.placebo(*BOTH), lambda fit: fit.sensitivity(*BOTH, bias=0.01))
    for name, question in ((name, question) for name in ("cost", "c3", "c4") for question in questions):
        np.testing.assert_allclose(
            *(numbers(question(fit.outcome(name))) for fit in (together, apart)), atol=1e-6
        )


def test_weights_are_fitted_once_and_only_missingness_again():
    fit = estimate(panel(ROWS, **MESSY_ROLES, secondary=TYPES), BOTH)
    stays, measured = (
        {name: fit.outcome(name).learners().filter(model=model)["loss"].to_list() for name in ("y", *TYPES)}
        for model in ("stays", "measured")
    )
    assert (
        all(stays[name] == stays["y"] != [] for name in TYPES if name != "gappy")
        and stays["gappy"] != stays["y"]
    )
    assert measured["flag"] == [] and [] != measured["score"] != measured["y"]
    assert fit.outcome("fall").weights().collect().equals(fit.outcome("cost").weights().collect())


def test_an_outcome_that_drives_treatment_and_dropout_is_adjusted_for_as_a_covariate_too():
    rng, n = np.random.default_rng(0), 20_000

    def periods():
        pain, present = np.zeros(n), np.ones(n, bool)
        for _ in range(3):
            treated = rng.binomial(1, expit(0.5 + 0.5 * pain))
            pain = 0.8 * pain - 0.5 * treated + rng.standard_normal(n)
            hidden = rng.random(n) < 0.1 * treated
            yield {
                "a": treated,
                "y": rng.standard_normal(n),
                "pain": pain,
                "copy": np.where(hidden, np.nan, pain),
            } | {"present": present}
            present = present & (rng.random(n) > expit(-2 + 0.6 * pain))

    rows, truth = long_table(periods()), -0.5 * np.cumsum(0.8 ** np.arange(3))
    roles = {"secondary": ["pain", "copy"]}
    adjusted, blind = (estimate(panel(rows, **roles, covariates=each), lc.static(1)) for each in ("pain", ()))
    for name in ("pain", "copy"):
        assert_near_truth(adjusted.outcome(name).curves(), truth, largest_error=0.04)
    assert abs(blind.outcome("pain").curves()["estimate"][-1] - truth[-1]) > 0.15
    assert "lacks the past of 'pain', 'copy'" in str(blind._metadata.notes)
    assert "pain[t-1]" in adjusted.balance()["column"] and "pain" not in adjusted.balance()["column"]


def test_a_primary_survival_event_competes_with_the_others():
    rows = ROWS.with_columns(y=(pl.col("y") > 1.2).fill_null(False))
    beside = estimate(panel(rows, **MESSY_ROLES, outcome_type="survival", secondary="fall"), BOTH)
    blank = panel(
        rows.with_columns(nothing=0),
        **MESSY_ROLES,
        outcome="nothing",
        outcome_type="event",
        competing="y",
        secondary="fall",
    )
    found, expected = (fit.outcome("fall").curves() for fit in (beside, estimate(blank, BOTH)))
    np.testing.assert_allclose(numbers(found), numbers(expected), atol=1e-6)
    assert "a competing event for the other outcomes" in str(beside._metadata.notes)
    assert beside.outcome("fall")._metadata.competing == "y"


def test_an_outcome_measured_at_other_times_has_its_own():
    rows = ROWS.with_columns(y=pl.when(time=4).then("y"), score=pl.when(pl.col("time") != 2).then("score"))
    fit = estimate(panel(rows, **MESSY_ROLES, secondary="score"), lc.natural())
    assert fit.outcome("score").curves().drop_nulls()["time"].to_list() == [1, 3, 4]
    assert "'score' is measured after the last 'y'" in str(fit._metadata.warnings)


@pytest.mark.parametrize(
    ("roles", "words"),
    [
        ({"secondary": "y"}, "'y' is listed twice among the outcomes"),
        ({"secondary": ["fall", "fall"]}, "'fall' is listed twice among the outcomes"),
        ({"secondary": "fall", "negative_controls": {"fall": "total"}}, "listed twice among the outcomes"),
        ({"secondary": "a"}, "two roles, treatment and secondary"),
        ({"secondary": "fall", "baseline": "fall"}, "two roles, baseline and secondary"),
        ({"negative_controls": "fal"}, "no column 'fal', given as negative_controls.*'fall'"),
        ({"secondary": "site"}, "Convert it to numbers or booleans"),
        ({"secondary": 3}, "secondary must be a column's name or a list"),
        ({"secondary": {"fall": "events"}}, r"secondary\['fall'\]='events'"),
        ({"secondary": {"flag": "survival"}}, 'only the primary outcome can end follow-up. Use "event"'),
        ({"secondary": {"fall": "binary"}}, "'fall' must be 0, 1 or null.*another type"),
        ({"secondary": {"score": "event"}}, "'score' is an event, but has negative values"),
        ({"secondary": "empty"}, "No outcome is measured for 'empty'"),
        (
            {"outcome": "flag", "outcome_type": "survival", "secondary": {"score": "auto"}},
            "no value once 'flag'",
        ),
    ],
)
def test_bad_outcomes_are_refused(roles, words):
    with pytest.raises(lc.LagcurveError, match=words):
        estimate(panel(ROWS.with_columns(empty=None), **roles), BOTH)


def test_a_rule_cannot_read_a_further_outcome_before_it_happens():
    source = panel(ROWS, secondary="flag", covariates="flag")
    with pytest.raises(lc.LagcurveError, match="reads 'flag' on the same row"):
        estimate(source, lc.policy(pl.col("flag").cast(pl.Int64)))
    assert estimate(source, lc.policy(lc.lag("flag").fill_null(False).cast(pl.Int64))).curves().height == 5


@pytest.mark.parametrize("fatal", ["Treatment, batch 3", "Diagonal 2, batch 4", "Balance, batch 4"])
def test_a_killed_run_resumes_among_the_further_outcomes(fatal, tmp_path, monkeypatch):
    source = panel(ROWS, **MESSY_ROLES, secondary={name: TYPES[name] for name in ("score", "fall", "cost")})
    options, begun, begin = TRIALS | {"starts": "all", "calibrate": True}, [], Progress.begin
    expected = estimate(source, BOTH, engine=Sharded(2), **options)

    def copying(progress, label):
        """The scratch files as a run that was killed at this stage would leave them."""
        if label.startswith(fatal):
            shutil.copytree(tmp_path / "first", tmp_path / "second")
        begin(progress, label)

    with monkeypatch.context() as patch:
        patch.setattr(Progress, "begin", copying)
        estimate(source, BOTH, engine=Sharded(2, workdir=tmp_path / "first"), **options)
    fit_diagonal = SequentialRegression.fit_diagonal
    monkeypatch.setattr(
        SequentialRegression,
        "fit_diagonal",
        lambda method, context, **rest: (
            begun.append(context.batch.index) or fit_diagonal(method, context, **rest)
        ),
    )
    resumed = estimate(source, BOTH, engine=Sharded(2, workdir=tmp_path / "second"), **options)
    assert begun == {"T": [2, 2, 2, 3, 3, 3], "D": [3, 3], "B": []}[fatal[0]]
    assert_frame_equal(resumed.outcomes(*BOTH), expected.outcomes(*BOTH))
    assert_frame_equal(*(each.outcome("cost").diagnostics() for each in (resumed, expected)), abs_tol=1e-10)


def test_the_progress_bar_counts_every_batchs_stages(monkeypatch):
    expected, begun = [], []
    monkeypatch.setattr(Progress, "expect", lambda _, stages: expected.append(stages))
    monkeypatch.setattr(Progress, "begin", lambda _, label: begun.append(label))
    estimate(panel(ROWS, secondary=TYPES), BOTH, sensitivity=True, placebo=1, **TRIALS)
    stages = [label for label in begun if label not in ("Reading the panel", "Done")]
    assert expected == [len(set(stages))] == [len(stages)]


def test_further_outcomes_take_memory_from_the_shards_and_none_from_the_learners():
    plans = []

    class Recording(lc.Local):
        def _plan(self, footprint):
            plans.append(make_plan(replace(footprint, rows=10**6), 4 * 10**9, 2, False))
            return super()._plan(footprint)

    rows = ROWS.with_columns(**{f"c{number}": "fall" for number in range(40)})
    for controls in ((), {f"c{number}": "event" for number in range(40)}):
        estimate(panel(rows, negative_controls=controls), lc.natural(), engine=Recording(), follow_up=1)
    alone, together = plans
    assert together.on_disk and not alone.on_disk and together.training_bytes == alone.training_bytes


def test_missed_visits_are_the_primarys_and_hide_only_the_outcomes_that_are_null_there():
    rng, n = np.random.default_rng(0), 20_000

    def periods():
        marker, missed = 1 + rng.standard_normal(n), np.zeros(n, bool)
        for _ in range(3):
            marker = 0.6 * marker + 0.8 * rng.standard_normal(n)
            values = {name: marker + rng.standard_normal(n) for name in ("y", "score", "registry")}
            hidden = {
                name: np.where(missed, np.nan, values.get(name, marker)) for name in ("l", "y", "score")
            }
            yield {"a": rng.binomial(1, 0.5, n)} | values | hidden
            missed = (rng.random(n) < expit(-2 + marker)) & ~missed

    rows, outcomes = long_table(periods()), {"y", "score", "registry"}
    right, wrong = (
        estimate(panel(rows, outcome=name, secondary=outcomes - {name}, covariates="l"), lc.natural())
        for name in ("y", "registry")
    )
    for name in outcomes:
        assert_near_truth(right.outcome(name).curves(), 0.6 ** np.arange(1, 4), largest_error=0.02)
    assert "make this the primary" not in str(right._metadata.warnings)
    assert sum("is missing wherever 'l' is" in text for text in wrong._metadata.warnings) == 2


def test_many_joined_outcomes_share_one_warning_and_a_carried_one_has_its_own():
    people = pl.DataFrame({"id": range(60), "end": 40, "a": [0, 1] * 30})
    records = pl.DataFrame(
        {"id": [*range(60)] * 2, "day": [0] * 60 + [*range(1, 31)] * 2, "score": np.arange(120.0)}
    )
    join = [
        lc.Events(records.head(120 - number), time="day", name=f"e{number}", outcome=True)
        for number in range(5)
    ]
    with pytest.warns(lc.LagcurveWarning) as caught:
        rows = lc.to_periods(
            people, id="id", end="end", every=10, join=[*join, lc.Readings(records, time="day")]
        )
    (line,) = str(caught.pop().message).splitlines()
    assert "'e0' that lie in no period" in line and line.endswith(
        "'e1' (60), 'e2' (60), 'e3' (60), 'e4' (60)."
    )
    said = " ".join(estimate(panel(rows, outcome="e0", secondary=["e1", "score"]), BOTH)._metadata.warnings)
    assert "'score' is carried forward" in said and "'score' has its value at each period's start" in said
