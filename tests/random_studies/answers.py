"""Run a random study, and put every question to its fit."""

import io
import warnings
from contextlib import contextmanager, redirect_stderr
from dataclasses import asdict, dataclass, replace

import polars as pl

import lagcurve as lc
from random_studies.dice import Dice


@dataclass(frozen=True)
class Asked:
    """The arguments of the questions."""

    policy: str
    reference: str
    by: list | None
    scale: str
    multiplier: str

    @classmethod
    def draw(cls, study, fit):
        dice, baseline = Dice(study.cohort.seed, "questions"), fit._metadata.baseline
        by = [column for column in baseline if column in ("site", "sex")][:1]
        by += [pl.col(name) > 0 for name in fit._metadata.modifiers if name != "time"][:1]
        by += ["time"] * ("time" in fit._metadata.modifiers and not by)
        return cls(
            fit.policies[-1],
            fit.policies[0],
            by or None,
            dice.pick("difference", "ratio", *["odds_ratio"] * fit._metadata.bounded),
            "rademacher" if study.signs_survive_relabelling and dice.chance(0.8) else "gaussian",
        )

    @property
    def pair(self):
        return self.policy, self.reference

    @property
    def bands(self):
        return {"multiplier": self.multiplier, "draws": 200}


QUESTIONS = {
    "curves": lambda fit, asked: fit.curves(**asked.bands),
    "curves by subgroup": lambda fit, asked: asked.by and fit.curves(by=asked.by, **asked.bands),
    "contrast": lambda fit, asked: fit.contrast(*asked.pair, scale=asked.scale, **asked.bands),
    "contrast by subgroup": lambda fit, asked: (
        asked.by and fit.contrast(*asked.pair, scale=asked.scale, by=asked.by, **asked.bands)
    ),
    "outcomes": lambda fit, asked: fit.outcomes(
        *asked.pair, scale=asked.scale.removeprefix("odds_"), **asked.bands
    ),
    "placebo": lambda fit, asked: fit.placebo(*asked.pair, **asked.bands),
    "hazard_ratio": lambda fit, asked: fit.hazard_ratio(*asked.pair, by=asked.by),
    "rates": lambda fit, asked: fit.rates(),
    "flow": lambda fit, asked: fit.flow(),
    "average": lambda fit, asked: fit.average(*asked.pair),
    "restricted_mean": lambda fit, asked: fit.restricted_mean(asked.policy),
    "regress": lambda fit, asked: fit.regress(
        ["w"] * ("w" in fit._metadata.baseline)
        + ["policy"] * (len(fit.policies) > 1)
        + [pl.col("m").fill_null(0)] * ("m" in fit._metadata.modifiers)
    ),
    "sensitivity": lambda fit, asked: fit.sensitivity(*asked.pair, bias=0.1, decay=0.5),
    "tipping_point": lambda fit, asked: fit.tipping_point(*asked.pair),
    "treatment_change": lambda fit, asked: fit.treatment_change(),
    "influence": lambda fit, asked: fit.influence().collect(),
    "diagnostics": lambda fit, asked: fit.diagnostics(),
    "learners": lambda fit, asked: fit.learners(),
    "markov_check": lambda fit, asked: fit.markov_check(),
    "balance": lambda fit, asked: fit.balance(),
    "balance of two": lambda fit, asked: fit.balance(*asked.pair),
    "weights": lambda fit, asked: fit.weights().collect(),
    "at_risk": lambda fit, asked: fit.at_risk(),
    "follow-up": lambda fit, asked: fit._tables.follow_up,
    "baseline": lambda fit, asked: fit._tables.characteristics,
    "missing values": lambda fit, asked: fit._tables.missingness,
    "description": lambda fit, asked: asdict(fit._metadata),
}


@contextmanager
def _quietly():
    """lagcurve's warnings are compared as part of the description. Any other warning is a fault."""
    with warnings.catch_warnings(), redirect_stderr(io.StringIO()):
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", lc.LagcurveWarning)
        yield


def _contained(rows, container, folder):
    if container == "parquet":
        path = folder / f"rows-{len(list(folder.iterdir()))}.parquet"
        rows.write_parquet(path)
        return path
    if container == "pandas":
        return rows.to_pandas(use_pyarrow_extension_array=True)
    return {"polars": pl.DataFrame.clone, "lazy": pl.DataFrame.lazy, "arrow": pl.DataFrame.to_arrow}[
        container
    ](rows)


def fit_or_refusal(study, rows, folder):
    data = _contained(rows, study.panel["data"], folder)
    try:
        with _quietly():
            return lc.estimate(lc.Panel(**study.panel | {"data": data}), **study.estimate)
    except lc.LagcurveError as error:
        return str(error)


def answers(fit, asked):
    """A table for each question, or the message with which it is refused.

    The first further outcome is asked them all too, under keys that start with "further".
    """
    found = _answers(fit, asked)
    if further := fit._contents.metadata_by_outcome[1:]:
        own = _answers(
            fit.outcome(further[0].outcome), replace(asked, scale=asked.scale.removeprefix("odds_"))
        )
        found |= {f"further {name}": each for name, each in own.items()}
    return found


def _answers(fit, asked):
    found = {}
    for name, question in QUESTIONS.items():
        try:
            with _quietly():
                found[name] = question(fit, asked)
        except lc.LagcurveError as error:
            found[name] = str(error)
    return found
