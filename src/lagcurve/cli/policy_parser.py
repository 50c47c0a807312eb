"""Parse policies from text: a value, a built-in with constant arguments, or SQL. Nothing is run as Python."""

import ast
import re
from collections.abc import Callable, Iterable

import lagcurve as lc
from lagcurve.cli.options import NUMBER, number_or_text, split
from lagcurve.errors import LagcurveError
from lagcurve.expressions.sql import LONGEST_RULE
from lagcurve.files.columns.names import is_text

_BUILT_IN: dict[str, Callable[..., lc.Policy]] = {
    make.__name__: make for make in (lc.natural, lc.static, lc.shift, lc.scale, lc.ipsi, lc.delay, lc.policy)
}
_CALL = re.compile(rf"({'|'.join(_BUILT_IN)})\s*\(")
_TIMED = re.compile(r"(.+)\.(at|during)\(([^()]*)\)", re.DOTALL)
_WORD = re.compile(r"[^\W\d]\w*|0\d+")


def name_and_rule(typed: str) -> tuple[str, str]:
    """Split `NAME=RULE` into its two parts. A built-in or a lone value may stand as its own name."""
    typed = typed.strip()
    name, equals, rule = typed.partition("=")
    if _CALL.match(typed) or not equals:
        return typed, typed
    if not name or name[-1] in "<>!" or re.match(r"(?i)case\s+when\b", name):
        raise LagcurveError(
            f"Policy {typed!r} needs a name first. Write it as --policy 'NAME={typed.lstrip('=')}'."
        )
    return name.strip(), rule


def make_policies(typed: Iterable[tuple[str, str]], panel: lc.Panel) -> dict[str, lc.Policy]:
    """The policy for each name and rule as typed. The panel tells levels of treatment from column names."""
    policies = {}
    for name, rule in typed:
        if name in policies:
            raise LagcurveError(f"Two policies are called {name!r}. Give each its own name.")
        try:
            policies[name] = _policy(rule.strip(), panel)
        except LagcurveError as error:
            raise LagcurveError(f"Policy {name!r}: {error}") from error
    return policies


def _policy(rule: str, panel: lc.Panel) -> lc.Policy:
    if len(rule) > LONGEST_RULE:
        return lc.policy(rule)
    if timed := _TIMED.fullmatch(rule):
        policy = _policy(timed[1].strip(), panel)
        if timed[2] == "during":
            return _call(f"during({timed[3]})", {"during": policy.during})
        return policy.at(*(number_or_text(time.strip("'")) for time in split(timed[3])))
    if not rule:
        raise LagcurveError(
            "It is empty. Give natural, a value, a built-in such as shift(1), or an SQL rule."
        )
    if rule == "natural":
        return lc.natural()
    if rule.lower() in ("true", "false") and not _has_text_treatment(panel):
        return lc.static(rule.lower() == "true")
    if _CALL.match(rule):
        return _call(rule, _BUILT_IN)
    if _WORD.fullmatch(rule):
        return _word(rule, panel)
    if _is_level_in_words(rule, panel):
        return lc.static(rule)
    if NUMBER.fullmatch(rule):
        return lc.static(number_or_text(rule))
    if quoted := re.fullmatch(r"'([^']*)'", rule):
        return lc.static(quoted[1])
    return lc.policy(rule)


def _has_text_treatment(panel: lc.Panel) -> bool:
    return any(is_text(panel._schema[name]) for name in panel._roles.treatment)


def _is_level_in_words(rule: str, panel: lc.Panel) -> bool:
    """Whether a rule is a level of treatment such as `high dose` or `drug-A`, and not SQL over columns."""
    column_info = panel._roles.column_info
    plain = re.fullmatch(r"[\w -]+", rule) and not NUMBER.fullmatch(rule)
    if any(rule in column_info.labels.get(name, ()) for name in panel._roles.treatment):
        return bool(plain)
    return bool(plain and _has_text_treatment(panel)) and not any(
        column_info.column(word) in panel._schema for word in re.split("[ -]", rule)
    )


def _word(word: str, panel: lc.Panel) -> lc.Policy:
    """The policy for a rule of one word: a level of treatment, or the column of that name."""
    column_info, treatments = panel._roles.column_info, panel._roles.treatment
    if word.isdigit():
        return lc.static(word if _has_text_treatment(panel) else int(word))
    if column_info.column(word) not in panel._schema:
        return lc.static(word)
    if _has_text_treatment(panel) or any(word in column_info.labels.get(name, ()) for name in treatments):
        raise LagcurveError(
            f"{word} may be a level of treatment or the column of that name. Write '{word}' in single quotes for "
            f'the level, or "{word}" in double quotes for the column.'
        )
    return lc.policy(word)


def _call(rule: str, known: dict[str, Callable[..., lc.Policy]]) -> lc.Policy:
    """Evaluate a call of one of the `known` functions, whose arguments must be literals."""
    try:
        call = ast.parse(rule, mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise ValueError(rule)
        arguments = [ast.literal_eval(argument) for argument in call.args]
        keywords = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
        return known[call.func.id](*arguments, **keywords)
    except LagcurveError:
        raise
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        raise LagcurveError(
            f"Cannot read {rule!r}. A built-in takes constants only, as in static('low'), shift(-1, lower=0), "
            f"scale(0.5), ipsi(2) or delay(3), perhaps followed by .at(1, 2) or .during(1, 3)."
        ) from None
