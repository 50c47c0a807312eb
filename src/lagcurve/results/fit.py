"""`Fit`: the result of `estimate`, and the questions that it answers without refitting."""

import datetime as dt
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import polars as pl

from lagcurve.engine.forks import require_threads
from lagcurve.engine.shards import Shards
from lagcurve.errors import LagcurveError, counted
from lagcurve.policies.rules import Rule
from lagcurve.results.imputations.combine import combined
from lagcurve.results.inference.fit_data import FitData, FurtherOutcome, Tables
from lagcurve.results.inference.moments import Subgroup
from lagcurve.results.inference.standard_errors import Confidence
from lagcurve.results.metadata import FitMetadata
from lagcurve.results.outcomes.comparison import compare_outcomes, horizon_of, named_outcome
from lagcurve.results.post_estimation import contrasts, hazards, sensitivity, weights
from lagcurve.results.post_estimation.influence_values import influence_values
from lagcurve.results.post_estimation.msm.api import regress
from lagcurve.results.report.html import as_html
from lagcurve.results.saving import save_load
from lagcurve.results.subgroups.grouping import By, subgroups
from lagcurve.results.text import as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Multiplier = Literal["rademacher", "gaussian"]
Scale = Literal["difference", "ratio", "odds_ratio"]


class Fit:
    """Estimated curves. Tables are Polars frames whose `time` holds the panel's own values.

    With several outcomes, all but `outcome` and `outcomes` are about the primary.
    """

    def __init__(self, description: FitMetadata, tables: Tables, *imputations: Shards) -> None:
        self._description = description
        self._tables = tables
        self._imputations = imputations
        self._further: tuple[FurtherOutcome, ...] = ()

    @classmethod
    def _of(cls, data: FitData) -> "Fit":
        fit = cls(data.metadata, data.tables, *data.imputations)
        fit._further = data.further
        return fit

    @property
    def policies(self) -> list[str]:
        """The policies' names."""
        return list(self._description.policies)

    def curves(
        self,
        *,
        level: float = 0.95,
        by: By = None,
        multiplier: Multiplier = "rademacher",
        draws: int = 1000,
    ) -> pl.DataFrame:
        """Each policy's curve, with pointwise intervals and a band that covers the whole curve at once.

        Columns: `policy, time, estimate, std_error, conf_low, conf_high, band_low, band_high`. A risk
        or a total adds `measure`, which says that it is one; and `starts="all"` adds `time_zeros`, the
        size of each period's population.

        Args:
            level: The coverage of intervals and bands.
            by: A baseline column or modifier, a rule over those, or a list or dict of such. It gives the curves of
                each subgroup, and adds a column for each.
            multiplier: The bootstrap's multipliers.
            draws: The number of bootstrap draws.
        """
        return contrasts.curves(self._contents, Confidence(level, multiplier, draws), self._subgroups(by))

    def contrast(
        self,
        policy: str,
        reference: str,
        *,
        scale: Scale = "difference",
        level: float = 0.95,
        by: By = None,
        multiplier: Multiplier = "rademacher",
        draws: int = 1000,
    ) -> pl.DataFrame:
        """One policy against another at each time.

        Columns are those of `curves`, with `reference`, `p_value`, and `band_p_value`, which is adjusted for
        looking at every time. Ratios are tested and bounded on the log scale; their `std_error` is that of
        the ratio itself. With few events the limits are exact, and a ratio's may be 0 or infinite. With `by`,
        `interaction_p_value` tests at each time whether the contrast is the same in all subgroups.
        """
        confidence = Confidence(level, multiplier, draws)
        return contrasts.contrast(self._contents, policy, reference, scale, confidence, self._subgroups(by))

    def outcome(self, name: str) -> "Fit":
        """The fit of one outcome: a secondary one, a negative control, or the primary by itself."""
        return Fit._of(named_outcome(self._contents, name))

    def outcomes(
        self,
        policy: str,
        reference: str,
        *,
        time: Any = None,
        scale: Scale = "difference",
        level: float = 0.95,
        multiplier: Multiplier = "rademacher",
        draws: int = 1000,
    ) -> pl.DataFrame:
        """`contrast` at one `time`, by default the last, with a row for each `outcome` and its `role`.

        `joint_p_value` is adjusted for looking at all the rows. With negative controls, `calibrated_low`,
        `calibrated_high` and `calibrated_p_value` also allow for as much bias as those show.
        """
        data, confidence = self._contents, Confidence(level, multiplier, draws)
        return compare_outcomes(data, policy, reference, horizon_of(data, time), scale, confidence).table

    def placebo(
        self,
        policy: str,
        reference: str,
        *,
        scale: Scale = "difference",
        level: float = 0.95,
        by: By = None,
        multiplier: Multiplier = "rademacher",
        draws: int = 1000,
    ) -> pl.DataFrame:
        """`contrast` for the periods before time zero, whose `time` is 0, -1 and so on. Needs `placebo=`.

        Treatment cannot change those outcomes, so a difference is confounding. `adjusted_for` marks the ones that the
        history holds, which balance by construction. `time_zeros` counts the starts that have the outcome.
        """
        confidence = Confidence(level, multiplier, draws)
        return contrasts.placebo(self._contents, policy, reference, scale, confidence, self._subgroups(by))

    def hazard_ratio(
        self, policy: str, reference: str, *, end: Any = None, by: By = None, level: float = 0.95
    ) -> pl.DataFrame:
        """For a risk, what a Cox model would find in a trial of the two policies, without dropout, up to `end`.

        Columns: `policy, reference, end, estimate, std_error, conf_low, conf_high, p_value, measure`. With a competing
        event it is Fine and Gray's subdistribution hazard ratio, as `measure` says.
        """
        return hazards.hazard_ratio(self._contents, policy, reference, end, level, self._subgroups(by))

    def rates(self, *, end: Any = None, by: By = None, level: float = 0.95) -> pl.DataFrame:
        """For a risk, each policy's events per period at risk, up to `end`. Columns are as in `hazard_ratio`.

        A rate has nothing to test, so `p_value` is null. Time after a competing event counts as at risk.
        """
        return hazards.rates(self._contents, end, level, self._subgroups(by))

    def average(
        self,
        policy: str,
        reference: str | None = None,
        *,
        start: Any = None,
        end: Any = None,
        level: float = 0.95,
    ) -> pl.DataFrame:
        """The mean of a curve, or of its difference from `reference`, over the times from `start` to `end`.

        Times count equally, both ends are included, and times without an estimate are left out. One row:
        `policy, reference, start, end, times, estimate, std_error, conf_low, conf_high, p_value`.
        """
        return contrasts.average(self._contents, policy, reference, start, end, level)

    def restricted_mean(
        self, policy: str, reference: str | None = None, *, level: float = 0.95
    ) -> pl.DataFrame:
        """For a risk, the expected periods at risk: Σ (1 - the risk at the previous time).

        With a competing event it is the periods lost to the event, Σ (the risk at the previous time). The
        column `measure` says which; the others are as in `average`.
        """
        return contrasts.restricted_mean(self._contents, policy, reference, level)

    def regress(
        self,
        terms: Sequence[Rule] | Mapping[str, Rule],
        *,
        policies: Sequence[str] | Mapping[str, Mapping[str, float | str]] | None = None,
        reference: str | None = None,
        link: Literal["identity", "logit", "log"] = "identity",
        level: float = 0.95,
    ) -> pl.DataFrame:
        """A marginal structural model, or a model of what modifies an effect.

        Columns: `term, estimate, std_error, conf_low, conf_high, p_value`, with the intercept first.

        Args:
            terms: Rules over `time`, `policy`, baseline columns, modifiers and attributes; a dict names them.
            policies: Names, or a dict from name to attributes, such as `{"half": {"dose": 0.5}}`. By default all.
            reference: Regress each policy's difference from this one.
            link: The scale on which the terms add up.
            level: The coverage of the intervals.
        """
        return regress(self._contents, terms, policies, reference, link, level)

    def sensitivity(
        self,
        policy: str,
        reference: str,
        *,
        bias: float | Iterable[float],
        decay: float = 1.0,
        level: float = 0.95,
        by: By = None,
    ) -> pl.DataFrame:
        """`contrast`'s differences under unmeasured confounding, with a column `bias`. Needs `sensitivity=True`.

        Args:
            policy: A policy's name.
            reference: The name of the policy to subtract.
            bias: Among units of one history, how much higher the outcome of those who took one more unit of
                treatment would have been anyway. One value, or several.
            decay: The share of the bias that is left a period later.
            level: The coverage of intervals and bands.
            by: Subgroups, as in `curves`. The bias is the same in each.
        """
        confidence, groups = Confidence(level), self._subgroups(by)
        return sensitivity.sensitivity(self._contents, policy, reference, bias, decay, confidence, groups)

    def tipping_point(
        self, policy: str, reference: str, *, decay: float = 1.0, level: float = 0.95, by: By = None
    ) -> pl.DataFrame:
        """At each time, the `bias` of `sensitivity` that would explain the difference away.

        `bias_to_zero` brings the `estimate` to 0, and `bias_to_limit` its nearer limit; that is 0 if the interval
        holds 0 already. `slope` is how far the estimate moves for a bias of 1.
        """
        return sensitivity.tipping_point(self._contents, policy, reference, decay, level, self._subgroups(by))

    def treatment_change(self, *, level: float = 0.95) -> pl.DataFrame:
        """How much each policy adds to the treatment at each time, on average. Needs `sensitivity=True`."""
        return sensitivity.treatment_change(self._contents, level)

    def influence(self) -> pl.LazyFrame:
        """Each unit's influence value, uncentred: `id, policy, time, value`.

        Their (weighted) mean is the estimate, before it is brought into the outcome's range. Under `eligible`
        a unit still has one value, which stands for all its time zeros.
        """
        return influence_values(self._contents)

    def diagnostics(self) -> pl.DataFrame:
        """For each policy and time, how much the estimate leans on a few units or on extrapolation.

        `changed` is the share of the rows `at_risk` whose treatment the policy changes. Of the rows that it can
        reach, it moves `outside` to a value not observed, and `floored` have a probability at the floor.
        `effective_n`, `mean_weight` and `max_weight` describe the weights that lead to that time's outcomes.
        With calibration, `imbalance` is the largest standardised difference that it leaves, and `correction` is what
        SDR's weighted residuals add to the outcome model's own estimate.
        """
        return self._tables.diagnostics.clone()

    def learners(self) -> pl.DataFrame:
        """For each model and candidate: out-of-fold squared `loss`, stack `weight` and `share_trained`.

        `policy` is null for a model that the policies share, and `time` for one pooled over time.
        """
        return self._tables.learners.clone()

    def markov_check(self) -> pl.DataFrame:
        """Whether one more lag predicts each treatment, outcome and covariate better, out of fold.

        `gain` is the share of the column's variance that the lag explains, and `more_lags` is the verdict.
        """
        if self._tables.markov_check is None:
            raise LagcurveError("This fit has no Markov check. Pass check_markov=True to lc.estimate.")
        return self._tables.markov_check.clone()

    def balance(self, policy: str | None = None, reference: str | None = None) -> pl.DataFrame:
        """How far the rows that stand for a policy differ from all rows, `before` and `after` weighting.

        Columns: `policy, time, column, before, after`, in standard deviations of each column of the history.
        Calibration balances by construction, so with it `uncalibrated` shows what the treatment model alone achieves.

        Args:
            policy: Only this policy. By default all.
            reference: Give the difference between the two policies' groups, for which 0.1 is the customary bound.
                After time zero it leaves out what the policies have themselves caused.
        """
        return weights.balance(self._contents, policy, reference)

    def weights(self) -> pl.LazyFrame:
        """The weight that leads to each unit's outcome: `id, policy, time, weight`, before any survey weight.

        It is 0 once the unit has left the policy or the study, and where its outcome is unmeasured. A calibrated
        weight, or a dose's, may be negative. Under `eligible` it is the sum over the unit's time zeros.
        """
        return weights.unit_weights(self._contents)

    def flow(self) -> pl.DataFrame:
        """The attrition table: the `rows` and `units` that remain after each `step`, such as a criterion."""
        schema = {"step": pl.String, "rows": pl.Int64, "units": pl.Int64}
        return pl.DataFrame(list(map(tuple, self._description.attrition)), schema, orient="row")

    def at_risk(self) -> pl.DataFrame:
        """For each policy and time: those `at_risk`, those still `following` it, and their `events` and `lost`."""
        return self._contents.recorded("at_risk")

    def plot(self, *, level: float = 0.95, by: By = None) -> "Figure":
        """The curves with their intervals and bands. Risks are steps, with the numbers at risk beneath."""
        from lagcurve.results.plots.curves import plot_curves

        groups = self._subgroups(by)
        return plot_curves(
            self._contents, contrasts.curves(self._contents, Confidence(level), groups), level, groups
        )

    def plot_contrast(self, reference: str, *, scale: Scale = "difference", level: float = 0.95) -> "Figure":
        """A panel for each other policy: its curve and the reference's above, their contrast and placebos below."""
        from lagcurve.results.plots.curves import plot_contrasts

        if (table := contrasts.contrasts(self._contents, reference, scale, Confidence(level))) is None:
            raise LagcurveError(
                f"The fit has no policy to compare with {reference!r}. Use plot() for one curve."
            )
        placebos = contrasts.placebos(self._contents, reference, scale, Confidence(level))
        return plot_contrasts(self._contents, self.curves(level=level), table, scale, level, placebos)

    def plot_outcomes(
        self,
        policy: str,
        reference: str,
        *,
        time: Any = None,
        scale: Scale = "difference",
        level: float = 0.95,
    ) -> "Figure":
        """`outcomes` as a forest plot, above a plot of the negative controls' estimates against their errors."""
        from lagcurve.results.plots.outcomes import plot_outcomes

        data, horizon = self._contents, horizon_of(self._contents, time)
        comparison = compare_outcomes(data, policy, reference, horizon, scale, Confidence(level))
        return plot_outcomes(data.metadata, comparison, data.times[horizon])

    def plot_sensitivity(
        self,
        policy: str,
        reference: str,
        *,
        bias: Iterable[float] | None = None,
        decay: float = 1.0,
        time: Any = None,
        level: float = 0.95,
    ) -> "Figure":
        """The difference at one `time` against `bias`, beside every time's tipping points.

        By default the time is the last reliable one, and the biases reach beyond its tipping point.
        """
        from lagcurve.results.plots.sensitivity import plot_sensitivity

        return plot_sensitivity(self._contents, policy, reference, bias, decay, time, level)

    def plot_balance(self, policy: str | None = None, reference: str | None = None) -> "Figure":
        """For each policy and column, the typical difference of `balance` over time, and its largest."""
        from lagcurve.results.plots.diagnostics import plot_balance

        return plot_balance(self._contents, self.balance(policy, reference))

    def plot_overlap(self) -> "Figure":
        """The modelled chance of each treatment, among the rows that received it and among the others."""
        from lagcurve.results.plots.overlap import plot_overlap

        return plot_overlap(self._contents)

    def plot_at_risk(self) -> "Figure":
        """The columns of `at_risk` over time."""
        from lagcurve.results.plots.diagnostics import plot_at_risk

        return plot_at_risk(self._contents, self.at_risk())

    def plot_diagnostics(self) -> "Figure":
        """The columns of `diagnostics` over time."""
        from lagcurve.results.plots.diagnostics import plot_diagnostics

        return plot_diagnostics(self._contents)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        reference: str | None = None,
        scale: Scale = "difference",
        level: float = 0.95,
        decay: float = 1.0,
        by: By = None,
        title: str | None = None,
        labels: Mapping[str, str] | None = None,
        period: str | dt.timedelta | None = None,
        min_count: int | None = None,
    ) -> None:
        """Write one self-contained HTML page, which leads with the answer.

        Args:
            path: The file to write.
            reference: The policy that the others are compared with. By default the natural course, or
                failing that the first.
            scale: The scale of the contrasts.
            level: The coverage of intervals and bands.
            decay: The `decay` of the sensitivity analysis, if the fit has one.
            by: Subgroups, as in `curves`, which get a section.
            title: The page's heading.
            labels: The text to show for some of the columns, by name.
            period: The length of one period, such as `"14d"`, which puts real time on the axes.
            min_count: Hide smaller counts and the estimates that rest on them, round the others, and quote no id.
        """
        from lagcurve.results.report.report import ReportOptions, write_report

        options = ReportOptions(reference, scale, level, decay, by, title, labels, period, min_count)
        write_report(path, self._contents, options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a folder that `lc.load` reads. It holds each unit's id, baseline and influence values.

        An earlier fit at `path` is replaced; any other folder with files in it is refused.
        """
        save_load.write_fit(path, self._contents)

    def __repr__(self) -> str:
        return as_text(self._description, self.curves())

    def _repr_html_(self) -> str:
        return as_html(self._description, self.curves())

    def _subgroups(self, by: By) -> list[Subgroup]:
        return subgroups(self._contents, by)

    @property
    def _contents(self) -> FitData:
        require_threads()
        return FitData(self._description, self._tables, self._imputations, self._further)

    @property
    def _units(self) -> Shards:
        return self._imputations[0]


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a folder that `Fit.save` wrote. The data is not needed, and nothing in the folder is run."""
    return Fit._of(save_load.read_fit(path))


def combine(fits: Iterable[Fit]) -> Fit:
    """One fit from fits to imputed copies of one panel. It answers every question by Rubin's rules."""
    given: list[Any] = list(fits) if isinstance(fits, Iterable) else [fits]
    if not_fits := [each for each in given if not isinstance(each, Fit)]:
        raise LagcurveError(
            f"lc.combine takes a list of fits, and got a {type(not_fits[0]).__name__}. Pass what lc.estimate or "
            f"lc.load returns."
        )
    if len(given) < 2:
        raise LagcurveError(f"lc.combine got {counted(len(given), 'fit')}. Give a list of two or more.")
    return Fit._of(combined([fit._contents for fit in given]))
