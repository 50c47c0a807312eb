"""A rule in SQL as a Polars expression, if it reads nothing but the row."""

import re
from functools import lru_cache

import polars as pl

from lagcurve.errors import LagcurveError
from lagcurve.expressions.pitfalls import CHAIN_REMEDY

SINCE = "since()"
"""The placeholder column that marks `since(rule)`, which is held as `coalesce(SINCE, rule)` until it is checked."""
WITHIN = "within()"
"""The placeholder column that marks `within(rule, steps)`, which is held as `coalesce(WITHIN, rule, steps)`."""
LONGEST_RULE = 10_000
MOST_OPERATIONS = 500
_BEYOND_THE_ROW = (
    r"\(\s*from\b|\b(now|today|random|rand|uniform)\s*\("
    r"|\b(current_(date|time|timestamp)|localtime(stamp)?)\b"
)
_BARE_DATE = r"(?<![\w.])(\d{4}([-/])\d\d?\2\d\d?|\d\d?([-/])\d\d?\3(19|20)\d\d)(?![\w.])"
_COMPARISON = r"[<>!=]+(?!\s*(?:true|false)\b|[<>!=])"
_SEPARATOR = r",|\b(?:and|or|xor|when|then|else)\b"


# Polars takes seconds to parse a long rule, and each is asked for several times.
@lru_cache(maxsize=256)
def parse_sql(rule: str) -> pl.Expr:
    """An SQL rule as an expression. It is refused if it could read beyond the row, or has a common slip."""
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
    if date := re.search(_BARE_DATE, bare):
        raise LagcurveError(
            f"The SQL rule {rule!r} has {date[0]}, which SQL works out as arithmetic. Write a date as "
            f"DATE '2020-01-31'."
        )
    if re.search(r"(?<![<>])[<>!]?=\s*null\b|<>\s*null\b", bare, re.IGNORECASE):
        raise LagcurveError(
            f"The SQL rule {rule!r} compares with NULL, which is never true. Write IS NULL or IS NOT NULL."
        )
    if _chains_comparisons(bare):
        raise LagcurveError(
            f"The SQL rule {rule!r} chains comparisons, so the second would be made with the true or false of "
            f"the first. {CHAIN_REMEDY}"
        )
    try:
        expression = pl.sql_expr(_with_recalls_marked(rule))
    except pl.exceptions.PolarsError as error:
        raise LagcurveError(f"Cannot read the SQL rule {rule!r}: {str(error).splitlines()[0]}.") from error
    if not expression.meta.undo_aliases().meta.eq(expression):
        raise LagcurveError(
            f"The SQL rule {rule!r} ends in a stray word, which SQL would take for a name and ignore. "
            f"Write a condition as CASE WHEN ... THEN ... ELSE ... END."
        )
    return expression


def _with_recalls_marked(rule: str) -> str:
    """The SQL with `since(` and `within(`, which Polars does not know, as `coalesce` of their placeholders."""

    def marked(match: re.Match[str]) -> str:
        return match[1] or f'coalesce("{match[2].lower()}()", '

    return re.sub(r"""('[^']*'|"[^"]*")|\b(since|within)\s*\(""", marked, rule, flags=re.IGNORECASE)


def _chains_comparisons(bare: str) -> bool:
    """Whether SQL text chains comparisons, as in 0 < x < 1 or a = b = 1. Once parsed, its brackets no longer show."""
    previous = [""]
    for token in re.findall(rf"[()]|\bcase\b|\bend\b|{_SEPARATOR}|{_COMPARISON}", bare.lower()):
        if token in ("(", "case"):
            previous.append("")
        elif token in (")", "end"):
            previous = previous[:-1] or [""]
        else:
            kind = "order" if token in ("<", "<=", ">", ">=") else "equality" if token[0] in "<>!=" else ""
            # x > 0 = 1 can only ask whether x > 0.
            if kind and previous[-1] in (kind, "equality"):
                return True
            previous[-1] = kind
    return False
