"""The check that fits share their policies, times and settings, as they must to be pooled by Rubin's rules."""

from collections.abc import Sequence
from dataclasses import fields
from itertools import zip_longest

from lagcurve.errors import LagcurveError, listed
from lagcurve.polars_internals.expression_text import may_omit, readable
from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.metadata import FitMetadata

_MAY_DIFFER = {
    *("seed", "units", "rows", "min_probability", "notes", "warnings", "versions", "attrition", "summaries"),
    *("keeps_weights", "sensitivity", "imputations", "scatter", "floored", "orders", "labels"),
    *("calibrate", "max_weight", "adjusted_placebos", "deviation", "event_size", "role", "screened"),
}
_RULES = {"policies", "eligible", "criteria", "fingerprints", "abridged"}
_TIMES = {"horizons", "omitted", "decision_times"}
_LONGEST_QUOTE = 200


def require_same_question(parts: Sequence[FitData]) -> list[str]:
    """Refuse fits that differ. Return a warning for each rule that seems the same in all, but cannot be shown to be."""
    # Two fits with fingerprints may both resemble one without, and still differ.
    whole = next((index for index, part in enumerate(parts) if part.metadata.fingerprints), 0)
    for first in dict.fromkeys((0, whole)):
        for second in range(first + 1, len(parts)):
            if difference := _difference(parts[first], parts[second]):
                raise LagcurveError(
                    f"Fits {first + 1} and {second + 1} differ in {difference}. Estimate every imputed copy with "
                    f"the same call."
                )
    warnings = []
    for who in parts[0].metadata.rules:
        unsure = [
            number
            for number, part in enumerate(parts, 1)
            if who not in part.metadata.fingerprints and may_omit(part.metadata.rules[who])
        ]
        if unsure:
            warnings.append(
                f"{who} is not recorded whole in fit {listed(unsure)}, which an earlier lagcurve saved or whose "
                f"Python function cannot be pickled, so the fits may answer different questions. Check that each "
                f"had the same lists, arguments and functions, or estimate them again."
            )
    return warnings


def _difference(one: FitData, other: FitData) -> str | None:
    """The first thing in which two fits differ, as the end of "Fits 1 and 2 differ in"; None if there is none."""
    ours, theirs = one.metadata, other.metadata
    if list(ours.policies) != list(theirs.policies):
        return f"their policies, or the order of those: {listed(ours.policies)} against {listed(theirs.policies)}"
    names = [[each.outcome for each in part.metadata_by_outcome] for part in (one, other)]
    if names[0][1:] != names[1][1:]:
        return f"their outcomes, or the order of those: {listed(names[0])} against {listed(names[1])}"
    if (ours.eligible is None) != (theirs.eligible is None):
        return f"eligible: {_beside(ours.eligible or 'none', theirs.eligible or 'none')}"
    for position, who in enumerate(ours.rules):
        if not _is_same_rule(who, ours, theirs):
            is_policy = position < len(ours.policies)
            what = f"their policies, at {who[0].lower()}{who[1:]}" if is_policy else "eligible"
            return f"{what}: {_rules_beside(who, ours, theirs)}"
    for times, others in ((one.times, other.times), (one.estimated_times, other.estimated_times)):
        if times.to_list() != others.to_list():
            return f"their times: {listed(times, 12)} against {listed(others, 12)}"
    for name in (field.name for field in fields(FitMetadata)):
        if name not in _MAY_DIFFER | _RULES | _TIMES and getattr(ours, name) != getattr(theirs, name):
            return f"{name}: {getattr(ours, name)!r} against {getattr(theirs, name)!r}"
    if ours.decision_times and theirs.decision_times and ours.decision_times != theirs.decision_times:
        both = (", ".join(each.decision_times) for each in (ours, theirs))
        return f"the times at which treatment is decided: {_beside(*both)}"
    return None


def _is_same_rule(who: str, ours: FitMetadata, theirs: FitMetadata) -> bool:
    if who in ours.fingerprints and who in theirs.fingerprints:
        return ours.fingerprints[who] == theirs.fingerprints[who]
    one, other = (each.abridged.get(who, [each.rules[who]]) for each in (ours, theirs))
    # Fits of the first release have Polars' text with all its brackets.
    return bool({*one, *map(readable, one)} & {*other, *map(readable, other)})


def _rules_beside(who: str, ours: FitMetadata, theirs: FitMetadata) -> str:
    one, other = ours.rules[who], theirs.rules[who]
    if one != other:
        return _beside(one, other)
    polars = {each.versions.get("polars") for each in (ours, theirs)}
    cause = "the levels that it compares differ, or their order does"
    cause += f", or Polars {' and '.join(sorted(map(str, polars)))} read it differently" * (len(polars) > 1)
    return f"both are {_beside(one)}, but {cause}"


def _beside(*texts: str) -> str:
    """The texts joined by "against". Long ones are cut to the place where they first differ."""
    parting = (place for place, letters in enumerate(zip_longest(*texts)) if len(set(letters)) > 1)
    shared = next(parting, 0)
    start = max(shared - _LONGEST_QUOTE // 2, 0) if max(map(len, texts)) > _LONGEST_QUOTE else 0
    end = start + _LONGEST_QUOTE
    return " against ".join("…" * (start > 0) + text[start:end] + "…" * (len(text) > end) for text in texts)
