"""A rule in SQL as a Polars expression, if it reads nothing but the row."""

import re

import polars as pl

from lagcurve.errors import LagcurveError

LONGEST_RULE = 10_000
MOST_OPERATIONS = 500
_BEYOND_THE_ROW = (
    r"\(\s*from\b|\b(now|today|random|rand|uniform)\s*\("
    r"|\b(current_(date|time|timestamp)|localtime(stamp)?)\b"
)


def parse_sql(rule: str) -> pl.Expr:
    if len(rule) > LONGEST_RULE:
        raise LagcurveError(
            f"An SQL rule has {len(rule):,} characters, and the limit is {LONGEST_RULE:,}. Compute its parts as "
            f"columns of the data."
        )
    # Polars opens a subquery's files as it parses, so only plain syntax may reach it. Comments, escapes
    # and other quoting go too, since they could hide a subquery from this test.
    bare = re.sub(r"""'[^'\\]*'|"[^"\\]*\"""", " ", rule)
    if re.search(
        r"""['"`$#;\\\[]|--|/\*|(?<![a-z_])(select|values|table|with)\b|read_\w+\s*\(""", bare, re.IGNORECASE
    ):
        raise LagcurveError(
            f"The SQL rule {rule!r} must be one expression over the row, without subqueries, comments, "
            f'backslashes or unclosed quotes. Put unusual column names in double quotes, as in "dose[t-1]".'
        )
    if outside := re.search(_BEYOND_THE_ROW, bare, re.IGNORECASE):
        raise LagcurveError(
            f"The SQL rule {rule!r} uses {outside[0].strip('( ')!r}, but may read only the row. Write a date as "
            f"DATE '2020-01-31', draw with \"uniform()\" in double quotes, and quote a column of that name."
        )
    if len(re.findall(r"[-+*/%<>=|&^(]|::|\b(?:and|or|when|is)\b", bare, re.IGNORECASE)) > MOST_OPERATIONS:
        raise LagcurveError(
            f"An SQL rule has more than the limit of {MOST_OPERATIONS} operations. Compute its parts as columns "
            f"of the data."
        )
    try:
        expression = pl.sql_expr(rule)
    except pl.exceptions.PolarsError as error:
        raise LagcurveError(f"Cannot read the SQL rule {rule!r}: {str(error).splitlines()[0]}.") from error
    if not expression.meta.undo_aliases().meta.eq(expression):
        raise LagcurveError(
            f"The SQL rule {rule!r} ends in a stray word, which SQL would take for a name and ignore. "
            f"Write a condition as CASE WHEN ... THEN ... ELSE ... END."
        )
    return expression
