"""Bad input is refused before any model is fitted, with its cause and remedy."""

import polars as pl
import pytest
from helpers import Sharded, messy, panel
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.svm import LinearSVC

import lagcurve as lc
from lagcurve.estimators.setup import context

DATA = messy(40, complete=True, binary=True).with_columns(
    dose=pl.col("l") + pl.col("a"), group=pl.col("id") % 3
)
ALWAYS = lc.static(1)
time, unit = pl.col("time"), pl.col("id")


def where(condition, **values):
    return DATA.with_columns(
        pl.when(condition).then(value).otherwise(name).alias(name) for name, value in values.items()
    )


def case(message, data=DATA, policy=ALWAYS, options=None, **roles):
    return pytest.param(message, data, policy, options or {}, roles, id=message[:40])


def trials(eligible, follow_up=2):
    return {"eligible": eligible, "follow_up": follow_up}


ONE_ROW = (unit == 7) & (time == 2)
CASES = [
    case("no column 'sight', given as baseline. Did you mean 'site'", baseline="sight"),
    case("'a' is given two roles, covariates and treatment", covariates="a"),
    case("'l' is given twice in covariates", covariates=["l", "l"]),
    case("outcome_timing='later' is not an option", outcome_timing="later"),
    case("lags=-1 must be a whole number", lags=-1),
    case("'site' .outcome. has type String", outcome="site"),
    case("no rows", DATA.clear()),
    case(
        "duplicate pairs: 2 rows of 2 units, such as id 3 at time 1. Keep one",
        pl.concat([DATA, DATA[[12, 21]]]),
    ),
    case("'id' .id. is null on 1 row, such as row 30 .time 2.", where(ONE_ROW, id=None)),
    case("'time' .time. is null on 1 row, such as row 30 .id 7.", where(ONE_ROW, time=float("nan"))),
    case('gaps.*1 row of 1 unit, such as id 7 at time 3. Use gaps="censor"', DATA.filter(~ONE_ROW)),
    case("treatment 'a' is null: 1 row of 1 unit, such as id 7 at time 2", where(ONE_ROW, a=None)),
    case("null on a unit's first row: 40 rows", where(time == 1, a=None), gaps="carry"),
    case(
        'enter late.*5 units, such as id 0 at time 2. Use entry="drop"', DATA.filter((unit > 4) | (time > 1))
    ),
    case(
        "'l' has infinite values: 1 row.*with -inf. Replace", where(ONE_ROW, l=-float("inf")), covariates="l"
    ),
    case("'y' is never measured", DATA.with_columns(y=float("nan"))),
    case(
        "'note' has about 160 levels in 160 rows",
        DATA.with_columns(note=pl.format("n{}x", "l")),
        covariates="note",
    ),
    case(
        "'name' has about 40 levels in 40 units",
        DATA.with_columns(name=pl.format("n{}", "id")),
        baseline="name",
    ),
    case("only 3 units in 'id', too few for 5 folds. Use folds=3", DATA.filter(unit < 3)),
    case("only 3 clusters in 'group', too few for 5 folds", cluster="group"),
    case(
        "'site' .cluster. must be constant within a unit.*id 7",
        where(ONE_ROW, site=pl.lit("x")),
        cluster="site",
    ),
    case("'dose' .weights. must be constant", DATA.with_columns(pl.col("dose").abs()), weights="dose"),
    case("'w' has negative weights", weights="w"),
    case("splits 3 clusters of 'site' between folds", options={"folds": "group"}, cluster="site"),
    case("'y' must be 0, 1 or null.*with 2.0", where(time == 1, y=2), outcome_type="survival"),
    case("needs outcome_type=.survival.*composite.*censored", competing="group"),
    case("both events at once", DATA.with_columns(d=pl.col("y")), outcome_type="survival", competing="d"),
    case("event before any treatment", outcome_type="survival", outcome_timing="before"),
    case("probabilities outside 0 to 1", propensity="l"),
    case("probability 0 to the treatment received", DATA.with_columns(p=1.0), propensity="p"),
    case("needs one binary treatment", DATA.with_columns(p=0.5), treatment="site", propensity="p"),
    case("treatment_times names time 9", treatment_times=[1, 9]),
    case(
        "'policy' yields null for 'a': 40 rows of 40 units, such as id 0 at time 1",
        policy=lc.policy(lc.lag("a")),
    ),
    case("level that nobody received: 160 rows.*with 2.0. Keep to the levels 0, 1", policy=lc.static(2)),
    case("level that nobody received.*'east'", policy=lc.static("east"), treatment="site"),
    case(
        "combination of 'a', 'b' that nobody",
        DATA.with_columns(b="a"),
        lc.static({"a": 0}),
        treatment=["a", "b"],
    ),
    case("does not say which of the treatments", policy=lc.shift(1), treatment=["a", "dose"]),
    case("names time 7", policy=ALWAYS.at(7)),
    case("decided only at 1, since it never changes", policy=ALWAYS.at(2), treatment="group"),
    case("reads 'y' on the same row", policy=lc.policy("y")),
    case("reads column 'ste'.*Did you mean 'site'", policy=lc.policy("ste = 'north'")),
    case("looks across rows", policy=lc.policy(pl.col("l") > pl.col("l").mean())),
    case("looks across rows", policy=lc.policy(pl.col("a").shift(fill_value=0).over("id"))),
    case("looks across rows", policy=lc.policy("max(a)")),
    case("cannot be evaluated", policy=lc.policy(pl.col("site") * 2)),
    case("is an ipsi, which needs one binary", policy=lc.ipsi(2), treatment="dose"),
    case("is a int, not a policy", policy={"always": 1}),
    case("no learner called 'lineer'. Did you mean 'linear'", options={"learner": "lineer"}),
    case("no key 'outcomes'", options={"learner": {"outcomes": "linear"}}),
    case("is a class", options={"learner": LinearRegression}),
    case("gives no probabilities", options={"learner": {"treatment": LinearSVC()}}),
    case(
        "classifier, but it would meet fractional targets",
        options={"learner": ["linear", LogisticRegression()]},
    ),
    case(
        "cannot take the survey weights",
        DATA.with_columns(k=unit + 1),
        options={"learner": KNeighborsRegressor()},
        weights="k",
    ),
    case('not supported with method="ipw"', options={"method": "ipw", "weighting": "marginal"}),
    case('not supported with method="gcomp"', options={"method": "gcomp", "weighting": "marginal"}),
    case(
        "marginal weights are regressions",
        options={"learner": {"treatment": LogisticRegression()}, "weighting": "marginal"},
    ),
    case("check_markov=True.*needs folds=2", options={"check_markov": True, "folds": 1}),
    case("min_probability=1.5", options={"min_probability": 1.5}),
    case("seed=None", options={"seed": None}),
    case("is not an engine", options={"engine": "local"}),
    case("eligible needs follow_up", options={"eligible": "l > 0"}),
    case("eligibility rule.*'y'", options=trials("y = 0")),
    case("eligibility rule.*'y'", options=trials(lc.since(pl.col("y") == 1).is_null())),
    case("eligibility rule.*rows", options=trials(pl.col("l").shift(-1) > 0)),
    case("eligibility rule.*rows", options=trials(pl.col("a").max().over("id") == 1)),
    case("eligibility rule.*true or false", options=trials("l")),
    case("eligible=3 must be", options=trials(3)),
    case("No row is eligible.*null on 40", options=trials(lc.lag("l") > 99)),
    case(
        "has room for follow_up=3. The earliest is at time 3, which leaves 2", options=trials("time > 2", 3)
    ),
    case("follow_up=5 is longer than the panel", options={"follow_up": 5}),
    case("follow_up=0", options={"follow_up": 0}),
    case("times names 7, which is not a time of the curve", options={"times": [1, 7]}),
    case("times names 3, which is not a time of the curve", options=trials(True) | {"times": [3]}),
    case('entry="keep" needs eligible', entry="keep"),
    case("is a delay, which needs one binary", policy=lc.delay(1), treatment="dose"),
    case("is a delay, which needs 'a' to be decided at every", DATA.with_columns(a=unit % 2), lc.delay(1)),
    case("own treatment, which needs a discrete", DATA, lc.shift(1), trials("dose > 0"), treatment="dose"),
    case('"tmle" is not built for policy.*odds', policy=lc.ipsi(odds_ratio=2), options={"method": "tmle"}),
    case('"marginal" is not built for', policy=lc.ipsi(odds_ratio=2), options={"weighting": "marginal"}),
    case('"gcomp" is not built for policy.*odds', policy=lc.ipsi(odds_ratio=2), options={"method": "gcomp"}),
    case("odds ratio, which cannot be combined", policy=lc.ipsi(odds_ratio=2), options=trials("a = 1")),
]


@pytest.mark.parametrize(("message", "data", "policy", "options", "roles"), CASES)
def test_refusal(message, data, policy, options, roles, monkeypatch):
    monkeypatch.setattr(context, "cross_fit", lambda *_, **__: pytest.fail("a model was fitted first"))
    with pytest.raises(lc.LagcurveError, match=message):
        lc.estimate(panel(data, **roles), policy, **{"engine": Sharded(3)} | options)


def test_column_names_are_checked_at_once():
    with pytest.raises(lc.LagcurveError, match="Did you mean 'time'"):
        panel(DATA, time="Time ")


def test_g_computation_may_set_a_dose():
    data = DATA.with_columns(y=3 * pl.col("dose"))
    fit = lc.estimate(
        panel(data, treatment="dose", lags=0), lc.static(0.5), method="gcomp", learner=LinearRegression()
    )
    assert fit.curves()["estimate"].to_list() == pytest.approx([1.5] * 4, abs=1e-5)
    assert fit.curves()["std_error"].null_count() == 4
