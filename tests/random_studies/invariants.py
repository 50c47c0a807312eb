"""The checks on one random study."""

import re
from dataclasses import dataclass, fields, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl
from helpers import Sharded

import lagcurve as lc
from random_studies import refusals
from random_studies.answers import Asked, answers, fit_or_refusal
from random_studies.arguments import DIAGNOSTIC
from random_studies.counts import check_counts
from random_studies.dice import Dice

_TOLERANCE = 1e-6
"""Relative and absolute. Sums taken in another order differ in their last digits, and models read single precision."""
_ADDED_TO = (
    "markov_check",
    "sensitivity",
    "tipping_point",
    "treatment_change",
    "description",
    "outcomes",
    "missing values",
)
_BANDS = ("band_low", "band_high", "band_p_value")


@dataclass(frozen=True)
class Presentation:
    """A way to hand over the same study. Each field at its default leaves that aspect as it was."""

    shards: tuple[int, bool] | None = None
    """How many, and whether on disk. Three on disk get a `workdir`, and so keep a journal."""
    shuffled: bool = False
    relabelled: bool = False
    weight_factor: float = 1.0

    @classmethod
    def draw(cls, seed):
        dice = Dice(seed, "presentation")
        shards = dice.pick((2, False), (3, False), (7, False), (2, True), (3, True))
        return cls(shards, True, True, dice.pick(3.0, 0.007, 1e6))

    def singly(self):
        return [Presentation(**{each.name: getattr(self, each.name)}) for each in fields(self)]

    def labels(self, study):
        """The new id of each unit, in the order of the old.

        Randomness is keyed by an id's text, on purpose. A study that draws by id therefore gets its ids as text,
        which sorts and shards them differently. Any other study gets unrelated ids.
        """
        units = study.cohort.units
        if not self.relabelled:
            return pl.Series(np.arange(units))
        if study.draws_by_id:
            return pl.Series(np.arange(units)).cast(pl.String)
        return pl.Series([f"p{each}" for each in Dice(study.cohort.seed, "ids").rng.permutation(units)])

    def run(self, study, rows, folder):
        rows = rows.with_columns(
            id=self.labels(study).gather(rows["id"]), weight=rows["weight"] * self.weight_factor
        )
        if self.shuffled:
            rows = rows[Dice(study.cohort.seed, "order").rng.permutation(rows.height)]
        if self.shards:
            count, on_disk = self.shards
            workdir = folder / "work" if on_disk and count == 3 else None
            study = study.giving(engine=Sharded(count, on_disk, threads=1 + count % 2, workdir=workdir))
        return fit_or_refusal(study, rows, folder)


def check(study):
    """Returns "fit", or the words under which the manual lists the refusal."""
    rows = study.cohort.rows(study.outcome_first)
    with TemporaryDirectory() as name:
        folder, fit = Path(name), fit_or_refusal(study, rows, Path(name))
        if isinstance(fit, str):
            return _check_refusal(study, rows, folder, fit)
        assert not refusals.due(study), f"not refused: {refusals.due(study)}"
        asked = Asked.draw(study, fit)
        found = answers(fit, asked)
        for own, answered in _by_outcome(fit, found):
            _check_answered(study, own, answered)
            check_counts(own, answered)
        fit.save(folder / "fit")
        _assert_same("once saved", found, answers(lc.load(folder / "fit"), asked), tolerance=1e-12)
        _check_diagnostic_options(study, rows, folder, asked, found)
        _check_presentations(study, rows, folder, asked, found)
    return "fit"


def _by_outcome(fit, found):
    yield fit, {name: each for name, each in found.items() if not name.startswith("further")}
    if further := {
        name.removeprefix("further "): each for name, each in found.items() if name.startswith("further")
    }:
        yield fit.outcome(further["description"]["outcome"]), further


def _check_refusal(study, rows, folder, message):
    words = refusals.explained(study, message)
    assert words, f"a refusal that the manual does not list for this study: {message}"
    again = replace(Presentation.draw(study.cohort.seed), relabelled=False).run(study, rows, folder)
    assert again == message, f"in shards, {message!r} becomes {again!r:.300}"
    return words


def _check_answered(study, fit, found):
    """A question is refused only if the fit lacks what it needs."""
    description = fit._metadata
    has_gaps = found["curves"]["estimate"].has_nulls()
    excuses = dict.fromkeys(("sensitivity", "tipping_point", "treatment_change"), not description.sensitivity)
    excuses |= dict.fromkeys(("influence", "balance", "balance of two", "weights"), study.method == "gcomp")
    excuses |= {
        "markov_check": not study.given("check_markov"),
        "regress": study.method == "gcomp" or has_gaps or found["follow-up"]["at_risk"][0] < 20,
        "restricted_mean": not description.is_risk
        or has_gaps
        or description.omitted
        or description.starts == "all",
        "placebo": not description.placebos,
    }
    excuses |= dict.fromkeys(("hazard_ratio", "rates"), excuses["restricted_mean"])
    refused = {name: each for name, each in found.items() if isinstance(each, str) and not excuses.get(name)}
    assert not refused, refused
    assert all(name in repr(fit) for name in fit.policies)


def _check_diagnostic_options(study, rows, folder, asked, found):
    """Switch every diagnostic option that the study allows to be switched, and drop the further outcomes."""
    other = (
        study
        if set(study.further) & set(study.given("covariates"))
        else study.giving(secondary=(), negative_controls=())
    )
    for name in DIAGNOSTIC:
        switched = other.giving(**{name: study.given(name) is not True})
        other = other if refusals.due(switched) else switched
    fit = fit_or_refusal(other, rows, folder)
    if isinstance(fit, str):
        assert refusals.explained(other, fit), f"with other diagnostics: {fit}"
        return
    again = answers(fit, asked)
    check_counts(fit, again)
    _assert_same("with other diagnostics", *map(_without_diagnostics, (found, again)), tolerance=1e-12)


def _without_diagnostics(found):
    kept = {
        name: each for name, each in found.items() if name not in _ADDED_TO and not name.startswith("further")
    }
    return kept | {"learners": found["learners"].filter(~pl.col("model").str.starts_with("treatment change"))}


def _check_presentations(study, rows, folder, asked, found):
    """All changes at once. Only if that fails is each tried alone, to name the one at fault."""

    def compare(presentation):
        fit = presentation.run(study, rows, folder)
        assert not isinstance(fit, str), f"{presentation}: refused: {fit}"
        pair = (found, Presentation().labels(study)), (answers(fit, asked), presentation.labels(study))
        new_signs = presentation.relabelled and not study.signs_survive_relabelling
        _assert_same(presentation, *(_without_ids(*each, new_signs) for each in pair), _TOLERANCE)

    presentation = Presentation.draw(study.cohort.seed)
    try:
        compare(presentation)
    except AssertionError:
        for single in presentation.singly():
            compare(single)
        raise


def _without_ids(found, labels, new_signs):
    """Units by number, and messages without their example.

    Where new ids bring new bootstrap signs, questions ask for Gaussian multipliers, which `sensitivity` lacks.
    """
    found = dict(found)
    for name, answer in found.items():
        question = name.removeprefix("further ")
        if question in ("influence", "weights") and not isinstance(answer, str):
            numbers = pl.col("id").replace_strict(labels, pl.Series(np.arange(len(labels))))
            found[name] = answer.with_columns(numbers).sort("id", "policy", "time")
        if question == "description":
            found[name] = answer | {
                kind: [re.sub(r"such as id .*?\.( |$)", "", text) for text in answer[kind]]
                for kind in ("notes", "warnings")
            }
        if question == "sensitivity" and new_signs and isinstance(answer, pl.DataFrame):
            found[name] = answer.drop(_BANDS)
    return found


def _assert_same(change, found, again, tolerance):
    differences = [
        f"{name}: {difference}"
        for name in found
        if (difference := _difference(found[name], again[name], tolerance))
    ]
    assert not differences, "\n".join([f"{change}:", *differences])


def _difference(one, other, tolerance):
    if isinstance(one, dict):
        close = {
            key
            for key, each in one.items()
            if isinstance(each, float) and np.isclose(each, other[key], tolerance, 0)
        }
        return "; ".join(
            f"{key}: {one[key]} != {other[key]}" for key in one if one[key] != other[key] and key not in close
        )
    if not (isinstance(one, pl.DataFrame) and isinstance(other, pl.DataFrame)):
        return "" if type(one) is type(other) and one == other else f"{one!s:.200} != {other!s:.200}"
    if (one.schema, one.height) != (other.schema, other.height):
        return f"{one.height} rows of {one.schema} != {other.height} rows of {other.schema}"
    for left, right in zip(one, other, strict=True):
        if left.dtype.is_float():
            same = np.isclose(left.to_numpy(), right.to_numpy(), tolerance, tolerance, equal_nan=True)
        else:
            same = left.eq_missing(right).to_numpy()
        if not same.all():
            row = int(same.argmin())
            return f"{left.name} is {right[row]!r} in {one.row(row, named=True)}, and differs on {(~same).sum()} rows"
    return ""
