"""A rule is recorded whole, and its fingerprint follows its meaning and not its spelling."""

import datetime as dt
import os
import subprocess
import sys
import threading

import numpy as np
import polars as pl
import pytest
from helpers import panel
from polars.expr.meta import ExprMetaNameSpace

import lagcurve as lc
from lagcurve.estimation.fingerprint import digest
from lagcurve.estimators.methods.sdr import SDR
from lagcurve.estimators.prepare import Request
from lagcurve.estimators.setup.settings import Settings
from lagcurve.learners.registry import choose

x, s, day = pl.col("x"), pl.col("s"), pl.col("day")
TABLE = pl.DataFrame({"id": 1, "time": 1, "a": 1, "y": 1.0, "x": 1, "s": "low", "day": dt.date(2020, 1, 1)})
PANEL = panel(TABLE)
LIMITS = {"upper": 1}


def request(policy, source=PANEL, eligible=None):
    policy = policy if isinstance(policy, lc.Policy) else lc.policy(policy)
    settings = Settings(choose("linear"), SDR(), follow_up=1)
    return Request.of(source._roles, source._schema, {"p": policy}, eligible, settings)


def fingerprint(policy, source=PANEL):
    return request(policy, source).fingerprints["Policy 'p'"]


def through(function):
    return x.map_batches(function, return_dtype=pl.Boolean, is_elementwise=True)


def above(limit):
    return through(lambda values: values > limit)


@pytest.mark.parametrize(
    ("rule", "text"),
    [
        (x.is_in(range(12)), 'col("x").is_in([0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11])'),
        (s.is_in(pl.Series(["b", "a"]).implode()), 'col("s").is_in(["a", "b"])'),
        (x.is_between(1, 2, closed="left"), 'col("x").is_between(1, 2, closed="left")'),
        (x.round(2) > 0.5, 'col("x").round(decimals=2) > 0.5'),
        (day > pl.date(2020, 2, 1), 'col("day") > 2020-02-01'),
        (s.cast(pl.Enum(["b", "a"])) > "b", 'col("s").cast(Enum(["b", "a"])) > "b"'),
        (pl.when(x > 0).then(1).otherwise("a"), 'when(col("x") > 0).then(1).otherwise(col("a"))'),
    ],
    ids=lambda value: str(value)[:25],
)
def test_a_rule_is_written_out_whole(rule, text):
    assert repr(lc.policy(rule)) == f"policy({text})"


def test_rules_that_differ_have_different_fingerprints_and_never_resume_each_other():
    rules = [
        *(x.is_in([0, 1, middle, 8, 9]) for middle in (2, 3)),
        *(x.is_in(np.array([0, value, 7, 8, 9])) for value in (2, 3)),
        *(x.is_between(1, 2, closed=closed) for closed in ("both", "left", "right", "none")),
        *(x.round(decimals) > 0 for decimals in (0, 1)),
        *(x > limit for limit in (0.1, 0.1 + 1e-16, np.inf, -np.inf, np.nan)),
        *(s.str.contains("a.", literal=literal) for literal in (True, False)),
        *(s.cast(pl.Enum(order)) > "low" for order in (["low", "high"], ["high", "low"])),
        *(pl.struct(**fields).struct.field("p") > 0 for fields in ({"p": x, "q": -x}, {"q": x, "p": -x})),
        *(lc.since(x.is_between(1, 2, closed=closed)) > 0 for closed in ("both", "none")),
        *(above(1), above(2), through(lambda values: values < 1)),
        *((x - 1) * 2 > 0, x - 1 * 2 > 0, x.clip(1) > 0, x.clip(None, 1) > 0),
    ]
    policies = [
        lc.static(1),
        lc.static(1).at(1),
        lc.static(1).during(1),
        lc.static(1).during(1, 1),
        lc.scale(1),
    ]
    policies += [lc.shift(1), lc.shift(1, lower=0), lc.shift(1, upper=0), lc.ipsi(2), lc.ipsi(odds_ratio=2)]
    requests = [*map(request, rules + policies), *(request(lc.natural(), eligible=rule) for rule in rules)]
    assert len({str(each.fingerprints) for each in requests}) == len(requests)
    assert len({digest(each, PANEL._schema) for each in requests}) == len(requests)


@pytest.mark.parametrize(
    "spellings",
    [
        ("x>0.5", "x > 0.50", x > 0.5, (x > 0.5).alias("high")),
        ("x IN (3, 1)", x.is_in([1, 3, 3]), x.is_in({1, 3}), x.is_in(np.array([3, 1]))),
        ("day >= DATE '2020-02-01'", day >= dt.date(2020, 2, 1), day >= pl.date(2020, 2, 1)),
        (lc.static(1).at(2, 1), lc.static(True).at(1, 2.0), lc.static({"a": 1.0}).at([1, 2])),
        (lc.static(0).at("2020-01-01"), lc.static(0).at(dt.date(2020, 1, 1))),
        (above(1), above(1)),
    ],
    ids=lambda spellings: str(spellings[0])[:25],
)
def test_spelling_does_not_count(spellings):
    assert len(set(map(fingerprint, spellings))) == 1


def test_the_order_of_levels_counts_only_where_it_is_used():
    sources = [panel(TABLE.cast({"s": pl.Enum(order)})) for order in (["low", "high"], ["high", "low"])]
    assert len({fingerprint("s > 'low'", source) for source in sources}) == 2
    assert len({fingerprint("s = 'low'", source) for source in (*sources, PANEL)}) == 1


def under_the_limit(values):
    return values < LIMITS["upper"]


def test_a_function_is_known_by_the_globals_that_it_reads(monkeypatch):
    before = fingerprint(through(under_the_limit))
    monkeypatch.setitem(LIMITS, "upper", 2)
    assert fingerprint(through(under_the_limit)) != before


def test_a_function_that_cannot_be_pickled_is_never_resumed():
    lock = threading.Lock()
    asked = request(through(lambda values: (values > 0) | lock.locked()))
    assert asked.fingerprints == {"Policy 'p'": None}
    assert digest(asked, PANEL._schema) != digest(asked, PANEL._schema)


def test_another_process_writes_the_same(tmp_path):
    script = """import polars as pl, lagcurve as lc
codes = {"a", "b", "c", "d"}
known = pl.col("s").map_elements(lambda code: code in codes or code in {"e", "f"}, return_dtype=pl.Boolean)
print(lc.policy(known & pl.col("s").is_in(codes)))"""
    texts = set()
    for seed in (1, 2):
        (path := tmp_path / f"{seed}.py").write_text("\n" * seed + script)
        environment = os.environ | {"PYTHONHASHSEED": str(seed)}
        texts.add(subprocess.check_output([sys.executable, path], env=environment, text=True))
    (text,) = texts
    assert "Python function" in text


@pytest.mark.parametrize(
    ("form", "change"),
    [
        ("json", lambda text: text.replace('"IsBetween"', '"Between"')),
        ("json", lambda text: f'{{"version": 3, "expression": {text}}}'),
        ("binary", lambda data: b"header" + data),
    ],
    ids=["a new name", "a wrapper", "a header"],
)
def test_a_change_in_polars_serialised_form_is_refused(form, change, monkeypatch):
    serialize, known = ExprMetaNameSpace.serialize, fingerprint(x > 0)

    def changed(self, file=None, *, format="binary"):
        found = serialize(self, file, format=format)
        return change(found) if format == form else found

    monkeypatch.setattr(ExprMetaNameSpace, "serialize", changed)
    with pytest.raises(lc.LagcurveError, match=r"Polars .* serialises expressions .* pip install"):
        request(x > 0)
    assert fingerprint(lc.static(1))
    monkeypatch.undo()
    assert fingerprint(x > 0) == known
