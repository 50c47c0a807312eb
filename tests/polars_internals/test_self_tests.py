"""Polars' internals are used in one package, which refuses to go on when they change."""

import os
import re
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest
from polars.expr.meta import ExprMetaNameSpace

import lagcurve as lc
from lagcurve.polars_internals import expression_text, io_source, method_calls, plans, tree

x = pl.col("x")
REMEDY = r'.* pip install "polars==2\.2\.\*"'
INTERNALS = re.compile(
    r"\.(de)?serialize\(|\.meta\.pop\(|\.explain\(|\.show_graph\(|\.tree_format\(|register_io_source|\.outline\b"
    r"|\._(pyexpr|ldf|df|s)\b|\b(polars|pl)\._[a-z]"
)


@pytest.fixture(autouse=True)
def first_use():
    """No verdict is carried into a test, or out of it."""
    verdicts = [module._first_fault for module in (expression_text, io_source, method_calls, plans, tree)]
    for verdict in verdicts:
        verdict.cache_clear()
    yield
    for verdict in verdicts:
        verdict.cache_clear()


def change_text(monkeypatch, owner, method, old, new):
    original = getattr(owner, method)

    def changed(*arguments, **options):
        result = original(*arguments, **options)
        return result.replace(old, new) if isinstance(result, str) else result

    monkeypatch.setattr(owner, method, changed)


def python_source():
    rows = pl.DataFrame({"x": [1]})
    return io_source.scan_python(lambda columns, predicate, limit: iter([rows]), rows.schema)


def test_no_other_source_file_uses_polars_internals():
    package = Path(lc.__file__).parent
    files = [file for file in package.rglob("*.py") if INTERNALS.search(file.read_text("utf-8"))]
    assert {file.parent for file in files} == {package / "polars_internals"}, files


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("SCAN [", "READ ["),
        ("Parquet", "Columnar"),
        ("FILTER", "WHERE"),
        ("shuffle", "permute"),
        ("SORT BY", "SLICE SORTED"),
        ("maintain_order", "ordered"),
    ],
)
def test_a_change_in_the_text_of_plans_is_refused(old, new, monkeypatch):
    change_text(monkeypatch, pl.LazyFrame, "explain", old, new)
    for ask in (plans.has_scan, plans.has_fixed_order, plans.can_seek, plans.first_scanned_files):
        with pytest.raises(lc.LagcurveError, match=f"prints query plans{REMEDY}"):
            ask(pl.LazyFrame({"x": [1]}))


@pytest.mark.parametrize(
    ("old", "new"), [("dyn int: ", "int "), ("Series", "values"), ("coalesce", "first_of")]
)
def test_a_change_in_the_text_of_expressions_is_refused(old, new, monkeypatch):
    change_text(monkeypatch, pl.Expr, "__str__", old, new)
    for read in (expression_text.readable, expression_text.may_omit):
        with pytest.raises(lc.LagcurveError, match=f"prints expressions{REMEDY}"):
            read(str(x))


@pytest.mark.parametrize(
    ("old", "new"), [('"IsIn"', '"In"'), ('"Both"', '"Closed"'), ("NonStrict", "Lax"), ("[255,", "[0,255,")]
)
def test_a_change_in_serialised_names_or_arguments_is_refused(old, new, monkeypatch):
    change_text(monkeypatch, ExprMetaNameSpace, "serialize", old, new)
    with pytest.raises(lc.LagcurveError, match=f"serialises expressions{REMEDY}"):
        method_calls.method_call(tree.fold(x.abs(), lambda operation, _: operation), str)


def test_a_change_in_how_python_sources_are_called_is_refused(monkeypatch):
    register = pl.io.plugins.register_io_source

    def changed(source, schema):
        return register(lambda columns, test, limit, size: source(columns, test, size, limit), schema=schema)

    monkeypatch.setattr(pl.io.plugins, "register_io_source", changed)
    with pytest.raises(lc.LagcurveError, match=f"calls Python sources{REMEDY}"):
        python_source().collect()


def test_the_self_tests_pass_whatever_the_display_options():
    options = {"fmt_str_lengths": 1, "fmt_table_cell_list_len": 0, "float_precision": 3}
    with pl.Config(ascii_tables=True, thousands_separator=True, **options):
        assert expression_text.readable(str(x > 1)) == 'col("x") > 1'
        assert method_calls.method_call(tree.fold(x.abs(), lambda operation, _: operation), str) == (
            "abs",
            [],
        )
        assert plans.has_scan(python_source())
        assert python_source().collect().rows() == [(1,)]


@pytest.mark.skipif(sys.platform != "linux", reason="Threads are listed in /proc.")
@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
def test_the_self_tests_start_no_computing_threads_and_need_only_one(engine):
    program = f"""
import pathlib, polars as pl
from lagcurve.polars_internals import expression_text, io_source, method_calls, plans, tree
rows = pl.DataFrame({{"x": [1]}})
source = io_source.scan_python(lambda *_: iter([rows]), rows.schema)
assert not any(module._first_fault() for module in (expression_text, method_calls, plans, tree))
names = [file.read_text() for file in pathlib.Path("/proc/self/task").glob("*/comm")]
assert not any(name.startswith(("polars-0", "async-executor")) for name in names), names
assert pl.concat([source] * 4).collect(engine="{engine}").height == 4
"""
    environment = os.environ | {"POLARS_MAX_THREADS": "1"}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True, timeout=120)
