"""What was estimated, and under which assumptions."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import polars as pl

from lagcurve.errors import counted, listed
from lagcurve.estimators.influence_table import STARTS, starts_column
from lagcurve.estimators.methods.base import Method
from lagcurve.estimators.methods.registry import method_for
from lagcurve.estimators.setup.tallies import modifier_column
from lagcurve.panel.rows.flow import ELIGIBLE, FlowStep
from lagcurve.panel.schema.outcomes import BOUNDED, CUMULATIVE, PRIMARY, RISKS, type_name
from lagcurve.policies.compile.eligibility import WHO
from lagcurve.policies.rules import policy_label
from lagcurve.results.written_rules import as_written

TIME_ZERO = "time_zero"
"""A further name for the time column as a modifier, since in results "time" is the period."""
FEWEST_CONTROLS = 5
"""With fewer usable negative controls there is no calibration."""
_MOST_FLOORED_NAMED = 6
_MOST_OUTCOMES_NAMED = 20


@dataclass(frozen=True)
class FitMetadata:
    """A fit's roles, settings and messages. It holds only what JSON can: the fields are the keys of a saved fit."""

    policies: dict[str, str]
    id: str
    time: str
    outcome: str
    treatment: list[str]
    baseline: list[str]
    covariates: list[str]
    outcome_timing: str
    outcome_type: str
    treatment_type: str
    lags: int | str
    competing: str | None
    censored: str | None
    cluster: str | None
    weights: str | None
    propensity: str | None
    gaps: str
    entry: str
    method: str
    pool: bool
    learners: dict[str, str]
    folds: int
    seed: int
    constrain: bool
    min_probability: float
    weighting: str
    units: int
    rows: int
    horizons: list[int]
    """The positions in the curve, from 0, of the times that have an estimate."""
    notes: list[str]
    warnings: list[str]
    versions: dict[str, str]
    keeps_weights: bool = False
    """Whether the influence table holds the units' weights at each horizon. Fits of the first release lack them,
    and those of the second have them only with clusters or a bounded outcome."""
    calibrate: bool = False
    max_weight: float | str | None = None
    """The cap on the cumulative weights: a number, "auto" or None."""
    eligible: str | None = None
    """The text of the eligibility rule, if any. With one, times and `horizons` count periods since time zero."""
    criteria: dict[str, str] = field(default_factory=dict)
    """The text of each criterion of that rule, under its name in the flow."""
    attrition: list[FlowStep] = field(default_factory=list)
    """The participant flow, from the data to the units or time zeros that are analysed."""
    starts: str = "complete"
    placebos: list[int] = field(default_factory=list)
    """The negative leads that have an estimate. That of -1 is time 0, the last period before time zero."""
    adjusted_placebos: dict[str, list[int]] = field(default_factory=dict)
    """For each policy, those of `placebos` whose earlier outcome is part of its history."""
    modifiers: list[str] = field(default_factory=list)
    """The columns and lags, other than baseline ones, whose values at time zero the influence table holds."""
    summaries: list[str] = field(default_factory=list)
    """The summaries of the past that joined the history."""
    codes: list[str] = field(default_factory=list)
    """The baseline columns and covariates that are lists of codes."""
    screened: list[str] = field(default_factory=list)
    """The columns that the models saw only through the screen for wide tables, lists of codes included."""
    policy_assumptions: list[str] = field(default_factory=list)
    omitted: list[int] = field(default_factory=list)
    """The steps that `times` left out of the curve."""
    repeats: int = 1
    imputations: int = 1
    scatter: str = ""
    """The note on the variance between imputations or repeats. Empty if there is only one of each."""
    sensitivity: bool = False
    """Whether the influence table holds the curves of how much each policy changes the treatment."""
    fingerprints: dict[str, str] = field(default_factory=dict)
    """A digest of each policy and of the eligibility rule, keyed as `rules` is. Fits of the first two releases have
    none, and their rules' text may be abridged."""
    abridged: dict[str, list[str]] = field(default_factory=dict)
    """Each rule's text as the first two releases recorded it, for comparing this fit with theirs."""
    decision_times: list[str] = field(default_factory=list)
    """The table's times at which treatment is decided. Empty if they were not recorded."""
    orders: dict[str, list[str]] | None = None
    """The levels, in order, of each `pl.Enum` among `kept_columns`, which are stored as text. None if not recorded."""
    labels: dict[str, dict[str, float]] = field(default_factory=dict)
    """The code of each value label, for the baseline columns and modifiers that have those."""
    floored: dict[str, list[float]] = field(default_factory=dict)
    """For each policy, the share of its weights at the floor: over all times, and at the worst one."""
    role: str = PRIMARY
    secondary: dict[str, str] = field(default_factory=dict)
    """The type of each secondary outcome that the fit also holds."""
    negative_controls: dict[str, str] = field(default_factory=dict)
    deviation: float = 0.0
    """The standard deviation of the outcome over all rows; 0 if it was not recorded."""
    event_size: float | None = None
    """For a total that is never negative, the amount that counts as one event in exact limits: Σ Y² / Σ Y."""

    @property
    def rules(self) -> dict[str, str]:
        """The text of each policy and then of the eligibility rule, by how messages name them."""
        policies = {policy_label(name): text for name, text in self.policies.items()}
        return policies | ({} if self.eligible is None else {WHO: self.eligible})

    @property
    def written_policies(self) -> dict[str, str]:
        return {name: as_written(text) for name, text in self.policies.items()}

    @property
    def kept_columns(self) -> dict[str, str]:
        """The column of the influence table that holds each baseline column and modifier, by the user's name."""
        columns = {
            name: f"baseline_{index}" for index, name in enumerate(self.baseline) if name not in self.codes
        }
        columns |= {name: modifier_column(index) for index, name in enumerate(self.modifiers)}
        return ({TIME_ZERO: columns[self.time]} if self.time in self.modifiers else {}) | columns

    @property
    def splits_units(self) -> bool:
        """Whether a unit may have several rows in the influence table."""
        return bool(self.modifiers) and self.eligible is not None

    def counts(self, policies: int, extra: int = 0) -> list[str]:
        """The names of the influence table's columns that count time zeros, one for each column of values.

        They match `columns` for this many `policies`, followed by `extra` further columns. Without `eligible` each unit
        has one time zero, and the list is empty.
        """
        if self.eligible is None:
            return []
        each = [starts_column(lead) if lead < 0 or self.starts == "all" else STARTS for lead in self.horizons]
        return each * policies + [STARTS] * extra

    @property
    def never_falls(self) -> bool:
        """Whether the true curve cannot fall: a cumulative risk, in one population."""
        return self.is_risk and self.starts == "complete"

    def columns(self, name: Callable[[int, int], str], policies: Iterable[int]) -> list[str]:
        """The influence table's columns `name(policy, horizon)`, for every horizon of one policy after another."""
        return [name(policy, horizon) for policy in policies for horizon in self.horizons]

    def with_floored(self, diagnostics: pl.DataFrame) -> "FitMetadata":
        """A copy with `floored` computed from the table of diagnostics."""
        share, rows = pl.col("floored"), pl.col("at_risk")
        shares = (
            diagnostics.filter(share.is_not_null() & (rows > 0))
            .group_by("policy", maintain_order=True)
            .agg(overall=share.dot(rows) / rows.sum(), worst=share.max())
        )
        return replace(self, floored={name: both for name, *both in shares.iter_rows()})

    @property
    def bounded(self) -> bool:
        return self.outcome_type in BOUNDED

    @property
    def is_risk(self) -> bool:
        """Whether the curve is the risk of a first event."""
        return self.outcome_type in RISKS

    @property
    def cumulative(self) -> bool:
        return self.outcome_type in CUMULATIVE

    @property
    def has_exact_limits(self) -> bool:
        """Whether the outcome counts events, so that it is never negative and has exact limits where those are few."""
        return self.bounded or self.event_size is not None

    @property
    def largest(self) -> float:
        """The largest value that the curve can have."""
        return 1.0 if self.bounded else math.inf

    @property
    def clustered(self) -> bool:
        return self.cluster is not None

    @property
    def estimator(self) -> Method:
        return method_for(self.method, self.weighting)

    @property
    def has_intervals(self) -> bool:
        return self.estimator.uses_weights

    @property
    def measure(self) -> str:
        if self.is_risk:
            return "cumulative incidence" if self.competing else "cumulative risk"
        if self.cumulative:
            return "mean total"
        return "probability" if self.bounded else "mean"

    @property
    def type_name(self) -> str:
        """The outcome's type, as in "y is continuous"."""
        return type_name(self.outcome_type)

    @property
    def quantity(self) -> str:
        return f"{self.measure} of {self.outcome}"

    @property
    def time_label(self) -> str:
        if self.eligible is not None:
            return "periods since time zero"
        return "steps since entry" if self.entry == "align" else self.time

    def when(self, time: object) -> str:
        """One of the curve's times, as a sentence has it."""
        if self.eligible is not None:
            return f"in period {time} after time zero"
        return f"at step {time} since entry" if self.entry == "align" else f"at {self.time} {time}"

    @property
    def question(self) -> str:
        """The estimand in one sentence, which heads the summary and the report."""
        policies = "the policy" if len(self.policies) == 1 else f"each of {len(self.policies)} policies"
        rival = f", with {self.competing} as a competing event," if self.competing else ""
        when = "at each time" if self.eligible is None else "in each period after an eligible row"
        return (
            f"The {self.quantity} {when}{rival} under {policies} for {', '.join(self.treatment)}, "
            f"had nobody dropped out or gone unmeasured."
        )

    def overview(self) -> dict[str, str]:
        """The labelled lines on data and method that head the summary and the report."""
        learners = set(self.learners.values())
        by_kind = "; ".join(f"{kind}: {learner}" for kind, learner in self.learners.items())
        design = [f"clusters in {self.cluster}"] if self.cluster else []
        design += [f"weights in {self.weights}"] if self.weights else []
        method = [self.estimator.title, "pooled over time" if self.pool else "each time by itself"]
        if self.has_intervals:
            cap = "capped" if self.max_weight == "auto" else f"capped at {self.max_weight or 0:g}"
            adjusted = " and ".join([cap] * (self.max_weight is not None) + ["calibrated"] * self.calibrate)
            method.append(f"{self.weighting} weights" + f" ({adjusted})" * bool(adjusted))
            method += [f"probabilities floored at {self.min_probability:.2g}"]
        folds = "no cross-fitting" if self.folds == 1 else f"{self.folds} folds"
        criteria = (
            f"{name}: " * (name != ELIGIBLE) + as_written(text) for name, text in self.criteria.items()
        )
        baseline, covariates = map(self._named, (self.baseline, self.covariates))
        lines = {
            "Data": ", ".join([counted(self.units, "unit"), counted(self.rows, "row"), *design]),
            "Eligible": "; ".join(criteria) or None,
            "Starts": "each period averages all that have room for it" if self.starts == "all" else None,
            "Modifiers": f"{_all(self.modifiers)}, at time zero" if self.modifiers else None,
            "Outcome": f"{self.outcome} ({self.outcome_type}), {self.outcome_timing} the row's treatment",
            "Secondary": _with_types(self.secondary),
            "Controls": _with_types(self.negative_controls),
            "Treatment": f"{', '.join(self.treatment)} ({self.treatment_type})",
            "Censored": None if self.censored is None else f"dropout after a row with 1 in {self.censored}",
            "History": f"baseline {baseline}; covariates {covariates}; lags={self.lags}",
            "Method": ", ".join(method),
            "Floor": self._at_the_floor() if self.floored else None,
            "Learner": f"{learners.pop() if len(learners) == 1 else by_kind}, {folds}, seed {self.seed}",
            "Pooled": self.scatter or None,
        }
        return {label: text for label, text in lines.items() if text is not None}

    def _named(self, columns: list[str]) -> str:
        """The columns' names as text. Of those that were screened, only a few are listed."""
        screened = set(self.screened)
        plain, few = ([name for name in columns if (name in screened) == wanted] for wanted in (False, True))
        return (
            ", and screened ".join([_all(plain), listed(few, 4)]).removeprefix("none, and ")
            if few
            else _all(plain)
        )

    def _at_the_floor(self) -> str:
        reached = sorted((item for item in self.floored.items() if item[1][1]), key=lambda item: -item[1][0])
        shares = [
            f"{_percent(overall)} under {name!r}"
            + f" (up to {_percent(worst)} at one time)" * (worst > 1.05 * overall)
            for name, (overall, worst) in reached[:_MOST_FLOORED_NAMED]
        ]
        if reached and len(shares) < len(self.floored):
            shares.append(f"{'0%' if len(shares) == len(reached) else 'no more'} under any other policy")
        return f"weights at the floor: {', '.join(shares) or '0%'}"

    def assumptions(self) -> list[str]:
        assumptions = [
            "No unmeasured confounding: the history explains treatment, dropout and missingness.",
            "Positivity: units of every history could follow each policy and stay observed.",
        ]
        if self.lags != "all":
            beyond = ", beyond the summaries that joined" if self.summaries else ""
            assumptions.append(
                f"Markov order: nothing further back than {counted(int(self.lags), 'lag')} matters{beyond}."
            )
        assumptions += self.policy_assumptions
        if self.negative_controls:
            assumptions.append(
                "For calibration: treatment does not affect the negative controls, and they share the others' biases."
            )
        if self.imputations > 1:
            assumptions.append(
                "The imputations are proper draws, from a model that holds all that the analysis uses."
            )
        return [*assumptions, *self.estimator.assumptions]


def _all(names: list[str]) -> str:
    return listed(names, len(names)) or "none"


def _with_types(outcomes: dict[str, str]) -> str | None:
    by_type = {kind: [name for name in outcomes if outcomes[name] == kind] for kind in outcomes.values()}
    return (
        "; ".join(f"{listed(names, _MOST_OUTCOMES_NAMED)} ({kind})" for kind, names in by_type.items())
        or None
    )


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.0005 else "below 0.1%"
