"""A rule means what it would on the user's own table, or is refused."""

import datetime as dt
import operator
import threading

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from helpers import Sharded, estimate, numbers, panel
from hypothesis import given, settings
from hypothesis import strategies as st

import lagcurve as lc
from lagcurve.errors import Messages
from lagcurve.panel.ingest import ingest
from lagcurve.panel.validation.row_checks import Inspection, report
from lagcurve.policies.compile.bind import bind
from lagcurve.policies.compile.evaluate import assign
from lagcurve.policies.compile.parse import parse_policies
from lagcurve.policies.rule_inputs import read_rules
from lagcurve.shard_keys import ROWS

GRADES = ["none", "low", "medium", "high"]
GRADE = pl.Enum(GRADES)
UNITS, TIMES = 12, 3
x, z = pl.col("x"), pl.col("z")


def assigned(source, policy):
    """The treatment that the policy gives each row, in order of unit and time."""
    (parsed,), roles = parse_policies({"rule": policy}, source._roles, source._schema)
    messages, inspection = Messages(), Inspection()
    messages.warn = messages.note
    with source._open(roles, Sharded(1), ordered=False) as workspace:
        facts = ingest(workspace.shards, roles, messages)
        rows = workspace.shards.items[0].table(ROWS)
    assignment = assign(bind(parsed, facts), rows, facts, inspection)
    report(inspection.failures, roles, messages)
    return assignment.treatments.to_series().to_list()


def table(values=range(4), seed=0, nulls=False, dtype=None):
    rng, size = np.random.default_rng(seed), UNITS * TIMES
    values = pl.Series([*values, *[None] * nulls], dtype=dtype)
    return pl.DataFrame(
        {
            "id": np.arange(size) // TIMES,
            "time": np.arange(size) % TIMES,
            "a": np.arange(size) % 2,
            "y": rng.standard_normal(size),
            "x": values.gather(rng.permutation(size) % len(values)),
            "z": values.gather(rng.permutation(size) % len(values)),
        }
    )


def on_the_table(data, rule):
    lags = {f"{name}[t-1]": pl.col(name).shift().over("id") for name in ("x", "time")}
    return data.with_columns(**lags).with_columns(given=rule)["given"].to_list()


def treat_if(condition):
    return pl.when(condition).then(1).otherwise(0)


INTEGERS = [pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt16, pl.UInt32, pl.UInt64]
DAYS = [dt.datetime(2020, month, 1) for month in (1, 2, 6, 12)]
COLUMNS = [
    *((dtype, [0, 1, 7, 120]) for dtype in INTEGERS),
    *((dtype, [-1.5, 0.0, 0.1, 0.3]) for dtype in (pl.Float32, pl.Float64)),
    *((dtype, GRADES) for dtype in (pl.String, pl.Categorical, GRADE, GRADE, GRADE)),
    (pl.Enum(["10", "9", "11"]), ["10", "9", "11"]),
    (pl.Boolean, [False, True]),
    (pl.Date, [day.date() for day in DAYS]),
    (pl.Datetime("ms"), DAYS),
    (pl.Duration("us"), [day - DAYS[0] for day in DAYS]),
]
COMPARISONS = [operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne]


def conditions(dtype, values):
    constants = st.sampled_from(values).map(pl.lit)
    columns = st.sampled_from([x, z, lc.lag("x")])
    terms = [
        columns,
        st.builds(pl.Expr.fill_null, columns, constants),
        st.builds(pl.coalesce, columns, columns),
        st.builds(
            lambda *both: pl.when(pl.col("a") == 1).then(both[0]).otherwise(both[1]), columns, constants
        ),
    ]
    if dtype not in (pl.String, pl.Categorical):
        terms += [st.builds(extreme, columns, columns) for extreme in (pl.max_horizontal, pl.min_horizontal)]
    if dtype.is_numeric():
        arithmetic = st.sampled_from([operator.add, operator.sub, operator.mul])
        terms.append(st.builds(lambda apply, *both: apply(*both), arithmetic, columns, columns | constants))
    terms, listed_as = st.one_of(terms), pl.String if values == GRADES or dtype == pl.Enum else dtype
    single = st.one_of(
        st.builds(
            lambda compare, *both: compare(*both), st.sampled_from(COMPARISONS), terms, terms | constants
        ),
        st.builds(pl.Expr.is_between, terms, constants, constants),
        st.builds(
            lambda column, value: column.is_in(pl.lit([value], pl.List(listed_as))),
            columns,
            st.sampled_from(values),
        ),
    )
    return (
        single
        | st.builds(operator.and_, single, single)
        | st.builds(lambda one, other: one | ~other, single, single)
    )


@settings(max_examples=60)
@given(st.data())
def test_the_treatments_assigned_are_those_of_polars_on_the_original_table(drawn):
    dtype, values = drawn.draw(st.sampled_from(COLUMNS))
    data = table(values, drawn.draw(st.integers(0, 9)), drawn.draw(st.booleans()), dtype)
    rule = treat_if(drawn.draw(conditions(data.schema["x"], values)))
    source = panel(
        data.sample(fraction=1, shuffle=True, seed=0), covariates=drawn.draw(st.sampled_from(["x", ()]))
    )
    # Polars itself wraps narrow integers around, which no rule means.
    exact = data.cast({"x": pl.Int64, "z": pl.Int64}) if dtype in INTEGERS else data
    assert assigned(source, lc.policy(rule)) == on_the_table(exact, rule)


GRADED = table(GRADES, dtype=GRADE)
place = x.to_physical().cast(pl.Int64)


@pytest.mark.parametrize(
    ("rule", "meant"),
    [
        ("x >= 'high'", place == 3),
        ("x BETWEEN 'low' AND 'medium'", place.is_in([1, 2])),
        ("LEAST(x, 'low') = 'low'", place >= 1),
        ("x LIKE 'l%' OR x > 'medium'", place.is_in([1, 3])),
        (x.to_physical() - 2 < 0, place < 2),
        (x.is_in(pl.Series(["low", "high"]).implode()), place.is_in([1, 3])),
        (x.is_in(pl.Series(["low", "high"], dtype=GRADE).implode()), place.is_in([1, 3])),
        (x.clip(upper_bound=pl.lit("medium")) == "medium", place >= 2),
        (x.replace("none", "high") > "medium", place.is_in([0, 3])),
        (x.cat.starts_with("l"), place == 1),
        (x.cat.physical() - 2 < 0, place < 2),
        (pl.concat_list(x, z).list.max() > "low", (place > 1) | (z.to_physical() > 1)),
        (pl.struct(x, z).struct.field("x") > "low", place > 1),
        (" OR ".join(["x > 'medium'"] * 80), place == 3),
    ],
    ids=lambda rule: str(rule)[:30],
)
def test_an_ordered_category_keeps_its_order(rule, meant):
    assert assigned(panel(GRADED), lc.policy(rule)) == on_the_table(GRADED, treat_if(meant))


def through(value, function, dtype):
    return value.map_batches(function, return_dtype=dtype, is_elementwise=True)


CARRIERS = {
    "a new name": x.name.map(str.upper),
    "a function": through(x, lambda values: values, GRADE),
    "a function of two": pl.map_batches(
        [z, x], lambda both: both[1], is_elementwise=True, return_dtype=GRADE
    ),
    "a field": pl.struct("id").struct.with_fields(q=x).struct.field("q"),
    "a list in a list": pl.concat_list(pl.concat_list(z), x).list.min(),
    "a cast": x.cast(pl.String).cast(pl.Enum(GRADES[::-1])),
    "a typed constant": x.fill_null(pl.lit("low", GRADE)),
    "a choice of a cast": pl.when(a=1).then(x).otherwise(z.cast(pl.String).cast(GRADE)),
    "a choice of text": pl.when(a=1).then(x).otherwise(z.cast(pl.String)),
    "no change": x.set_sorted(),
}


@pytest.mark.parametrize("value", CARRIERS.values(), ids=CARRIERS)
def test_any_operation_on_an_ordered_category_gives_what_polars_does(value):
    data = table(GRADES, nulls=True, dtype=GRADE)
    source, stored = panel(data), data.cast({GRADE: pl.String})
    for rule in (
        value > "low",
        through(value, lambda values: values > "low", pl.Boolean),
        value.bin_intervals(["medium"], labels=False),
        pl.concat_list(value, value.fill_null("none")).list.max() == "medium",
        pl.struct(q=value).struct.with_fields(r=pl.field("q") >= value.fill_null("low")).struct.field("r"),
    ):
        understood = read_rules("It", {"a": rule}, source._roles, source._schema).rules["a"]
        assert stored.select(understood).rows() == data.select(rule).rows(), rule


def test_an_ordered_category_is_refused_to_a_function_that_cannot_be_pickled():
    lock = threading.Lock()
    rule = through(x, lambda values: (values > "low") | lock.locked(), pl.Boolean)
    with pytest.raises(lc.LagcurveError, match="reads 'x', whose levels have an order"):
        assigned(panel(GRADED), lc.policy(rule))


def test_a_function_keeps_the_order_in_since_and_in_eligibility():
    plain, function = x > "low", through(x, lambda values: values > "low", pl.Boolean)
    fits = [
        estimate(panel(GRADED), lc.policy(treat_if(lc.since(rule) > 0)), eligible=rule, follow_up=1, folds=2)
        for rule in (plain, function)
    ]
    np.testing.assert_allclose(*(numbers(fit.curves()) for fit in fits))


def test_an_ordered_treatment_is_capped_in_its_order():
    capped = assigned(panel(GRADED, treatment="x"), lc.policy("CASE WHEN x > 'low' THEN 'low' ELSE x END"))
    assert capped == ["none" if grade == "none" else "low" for grade in GRADED["x"]]


@pytest.mark.parametrize(
    ("words", "codes"),
    [
        ("CASE WHEN x > 'medium' THEN 'medium' ELSE x END", "LEAST(x, 2)"),
        ("GREATEST(x, 'low')", "GREATEST(x, 1)"),
        (
            """CASE WHEN COALESCE("x[t-1]", 'none') >= 'medium' THEN 3 ELSE x END""",
            """CASE WHEN "x[t-1]" >= 2 THEN 3 ELSE x END""",
        ),
        (
            "CASE WHEN (CASE WHEN a = 1 THEN 'high' ELSE x END) = 'low' THEN 0 ELSE x END",
            "CASE WHEN a = 0 AND x = 1 THEN 0 ELSE x END",
        ),
    ],
)
def test_value_labels_keep_the_order_of_their_codes(words, codes, tmp_path):
    data = table()
    pyreadstat.write_dta(
        pd.DataFrame(data.to_dict(as_series=False)),
        tmp_path / "a.dta",
        variable_value_labels={"x": dict(enumerate(GRADES))},
    )
    found = assigned(panel(tmp_path / "a.dta", treatment="x"), lc.policy(words))
    assert found == on_the_table(data, pl.sql_expr(codes))


@pytest.mark.filterwarnings("ignore::polars.exceptions.PolarsInefficientMapWarning")
def test_a_function_is_handed_codes_and_may_not_name_their_labels(tmp_path):
    data, labels = table(), {"x": dict(enumerate(GRADES))}
    pyreadstat.write_dta(
        pd.DataFrame(data.to_dict(as_series=False)), tmp_path / "a.dta", variable_value_labels=labels
    )
    source = panel(tmp_path / "a.dta", treatment="x")
    by_code = x.map_elements(lambda code: code == 3, return_dtype=pl.Boolean)
    assert assigned(source, lc.policy(by_code)) == on_the_table(data, treat_if(x == 3))
    with pytest.raises(lc.LagcurveError, match="names 'high', but it is handed the codes of 'x'"):
        assigned(source, lc.policy(x.map_elements(lambda grade: grade == "high", return_dtype=pl.Boolean)))


@pytest.mark.parametrize("dtype", [pl.Categorical, pl.Enum(["2", "9", "10"])])
@pytest.mark.parametrize(
    "rule", [x == 2, x > 9, x.is_in([2, 10]), x * 2 - 1 < 18, pl.sql_expr("x IN (9, 10)")], ids=str
)
def test_a_category_of_numbers_may_be_compared_with_numbers(dtype, rule):
    data = table([2, 9, 10])
    categories = data.with_columns(x.cast(pl.String).cast(dtype))
    assert assigned(panel(categories), lc.policy(rule)) == on_the_table(data, treat_if(rule))


def test_a_category_without_order_has_its_methods():
    data, rule = table(GRADES, dtype=pl.Categorical), treat_if(x.cat.len_chars() == 4)
    assert assigned(panel(data), lc.policy(rule)) == on_the_table(data, rule)


def test_a_cap_on_a_dose_is_the_same_in_single_precision():
    dose = np.random.default_rng(0).standard_normal(400).astype(np.float32)
    data = pl.DataFrame({"id": np.arange(400), "time": 1, "a": dose, "y": dose + np.sin(np.arange(400))})
    single, double = (
        numbers(estimate(panel(data.cast({"a": dtype})), lc.policy("LEAST(a, 0.3)")).curves())
        for dtype in (pl.Float32, pl.Float64)
    )
    np.testing.assert_allclose(single, double, rtol=1e-4)


def test_a_number_sets_a_treatment_whose_levels_spell_numbers():
    source = panel(table().with_columns(pl.col("a").cast(pl.String).cast(pl.Categorical)))
    assert set(assigned(source, lc.static(1.0))) == set(assigned(source, lc.policy("x >= 0"))) == {"1"}


@pytest.mark.parametrize(
    ("rule", "meant"),
    [
        (pl.sum_horizontal(x > 0, z > 0) - 1 < 0, (x == 0) & (z == 0)),
        (pl.date(2020, 10, x + 1).dt.month() * 31 > 300, x >= 0),
        (x.cast(pl.UInt8) - 2 > 0, x == 3),
    ],
    ids=["a count of conditions", "a month", "a cast"],
)
def test_small_integers_made_within_a_rule_do_not_wrap(rule, meant):
    assert assigned(panel(table()), lc.policy(rule)) == on_the_table(table(), treat_if(meant))


@pytest.mark.parametrize("rule", [x.is_nan(), ~x.is_finite(), x.fill_nan(9) > 5], ids=str)
def test_a_rule_finds_nan(rule):
    data = table([0.0, 1.0, float("nan")])
    assert assigned(panel(data), lc.policy(rule)) == on_the_table(data, treat_if(rule))


@pytest.mark.parametrize("dated", [False, True])
def test_aligned_times_keep_their_values_in_a_rule_also_where_a_gap_is_filled(dated):
    def clock(number):
        return pl.date(2020, number + 1, 1) if dated else number + 40

    data = table().with_columns(time=clock(pl.col("time") + pl.col("id") % 4))
    rule = treat_if((pl.col("time") >= clock(pl.lit(2))) & (lc.lag("time") != clock(pl.lit(3))))
    gappy = data.filter(pl.int_range(pl.len()) % 6 != 4)
    assert assigned(panel(gappy, entry="align", gaps="carry"), lc.policy(rule)) == on_the_table(data, rule)


def test_a_rule_on_aligned_times_is_one_on_a_copy_of_them():
    data = table().with_columns(time=pl.col("time") + pl.col("id") % 4).with_columns(age="time")
    own, copy = (estimate(panel(data, entry="align"), lc.policy(f"{name} >= 2")) for name in ("time", "age"))
    np.testing.assert_allclose(numbers(own.curves()), numbers(copy.curves()))
    assert "own values of 'time'" in " ".join(str(own).split())


DATED = table().with_columns(day=pl.date(2020, pl.col("time") + 1, 1), grade=GRADED["x"])
DATED = DATED.with_columns(other=pl.col("grade").cast(pl.String).cast(pl.Enum(GRADES[::-1])))
day = pl.col("day")


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("day >= 2020-02-01", "2020-02-01, which SQL works out as arithmetic. Write a date as DATE"),
        ("x >= 01/02/2020", "works out as arithmetic"),
        ("day >= 2020", "compares a date .'day'. with a number .2020.. Write a date as DATE"),
        ("day BETWEEN 20200101 AND 20200301", "a date .* with a number"),
        ("day >= '2020-02-01'", "a date .* with text .* DATE '2020-01-31'"),
        (day > x, "a date .'day'. with a number .'x'."),
        (pl.when(x > 0).then(day).otherwise(0) > 1, "mixes a date"),
        (day - lc.lag("day") > 30, "a duration .* with a number .* INTERVAL"),
        ("0 < x < 2", "chains comparisons.*0 < x AND x < 1"),
        ("CASE WHEN 3 > ABS(x) > 0 THEN 1 ELSE 0 END", "chains comparisons"),
        ("x = z = 1", "chains comparisons"),
        (pl.sql_expr("2 >= x > 0"), "chains comparisons"),
        ((x > 0) < 2, "chains comparisons"),
        ("grade > 'hihg'", "compares 'grade' with 'hihg', but its levels are 'none', 'low'"),
        ("grade > 1", "compares 'grade' with '1', but its levels"),
        ("grade > other", "different levels"),
        ("COALESCE(grade, other) > 'low'", "mixes 'grade' with a column of other levels"),
        (pl.col("grade").cast(pl.Int8, strict=False) > 1, "casts 'grade' to a number.*to_physical"),
        (x.map_elements({}.__getitem__, return_dtype=pl.Int8), "KeyError.*Check the Python function"),
        ("x <> NULL", "never true. Write IS NULL"),
        (x.cat.len_chars() > 1, "uses .cat on 'x'"),
        (pl.col("grade").cast(pl.String).cat.physical() > 1, "uses .cat on 'grade'"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_rule_that_polars_would_misread_is_refused(rule, message):
    with pytest.raises(lc.LagcurveError, match=message):
        assigned(panel(DATED), lc.policy(rule))


@pytest.mark.parametrize(
    "rule",
    [
        "(x > z) = 1",
        "(x > 1) > 0",
        "x > 1 = TRUE",
        "CASE WHEN x > 1 THEN 1 ELSE 0 END = 1",
        "CASE WHEN x <> 1 THEN z >= 2 ELSE z <= 1 END",
        "x > 2020 - 10 - 2009",
        "day >= DATE '2020-02-01'",
        "day - DATE '2020-02-01' > 0",
        "day - DATE '2020-01-01' > INTERVAL '40 days'",
    ],
)
def test_rules_that_only_resemble_those_run(rule):
    assert assigned(panel(DATED), lc.policy(rule)) == on_the_table(DATED, pl.sql_expr(rule))


def test_comparing_unordered_levels_is_told():
    rule = lc.policy("x >= 'medium'")
    with pytest.warns(lc.LagcurveWarning) as caught:
        lc.estimate(panel(table(GRADES, dtype=pl.Categorical)), rule, learner="linear")
    assert "compares 'x' alphabetically" in str(caught[0].message)
    text = estimate(panel(table(GRADES)), rule)._metadata
    assert "alphabetically" in str(text.notes) and "alphabetically" not in str(text.warnings)


@pytest.mark.parametrize(
    "several", [np.array([1, 0, 1]), [1, 0], pl.Series([1, 0]), pd.Series([1, 0]), np.array([])]
)
def test_static_takes_one_value(several):
    for value in (several, {"a": several}):
        with pytest.raises(lc.LagcurveError, match=r"takes one value.*CASE WHEN time"):
            lc.static(value)


@pytest.mark.parametrize("one", [np.int8(1), np.True_, np.float32(1), np.array(1), np.array([1])])
def test_static_takes_numpy_values(one):
    assert set(assigned(panel(table()), lc.static(one))) == {1}


def test_a_rule_may_read_the_id():
    fit = estimate(panel(table()), lc.policy("CASE WHEN id < 3 THEN 1 - a ELSE a END"))
    assert fit.diagnostics()["changed"].to_list() == [0.25] * TIMES
