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
    """The counterfactual curves that `lc.estimate` returns, with methods that analyse them without refitting.

    Tables are Polars frames. Their `time` holds the panel's own values, or under `eligible` the periods since time
    zero. A method's `policy` and `reference` are names of the fit's policies, and `level` is the confidence level.

    With several outcomes, every method but `outcome`, `outcomes`, `plot_outcomes`, `report` and `save` is about the
    primary one. G-computation has no standard errors, so its limits and p-values are null.
    """

    def __init__(self, description: FitMetadata, tables: Tables, *imputations: Shards) -> None:
        self._metadata = description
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
        return list(self._metadata.policies)

    def curves(
        self,
        *,
        level: float = 0.95,
        by: By = None,
        multiplier: Multiplier = "rademacher",
        draws: int = 1000,
    ) -> pl.DataFrame:
        """Each policy's curve, with pointwise intervals and a band that covers the whole curve at once.

        Columns: `policy, time, estimate, std_error, conf_low, conf_high, band_low, band_high`. A risk or a total adds
        `measure`, which names the quantity, such as "cumulative risk". `starts="all"` adds `time_zeros`, the number
        of time zeros that each period's estimate averages over.

        Args:
            level: The coverage of intervals and bands.
            by: A baseline column or modifier, a rule over those, or a list or dict of such. It gives the curves of
                each subgroup, and adds a column for each of its parts.
            multiplier: The distribution of the random multipliers in the bootstrap that gives the band.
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
        """The difference, ratio or odds ratio of one policy's curve to another's, at each time.

        Columns are those of `curves`, with `reference`, `p_value`, and `band_p_value`, which is adjusted for
        looking at every time. Ratios are tested and bounded on the log scale; their `std_error` is that of
        the ratio itself. With few events the limits are exact, and a ratio's may be 0 or infinite.

        Args:
            policy: A policy's name.
            reference: The name of the policy to subtract, or to divide by.
            scale: How the two are compared. An odds ratio needs a binary outcome or a risk.
            level: The coverage of intervals and bands.
            by: Subgroups, as in `curves`. It adds `interaction_p_value`, which tests at each time whether the
                contrast is the same in all of them.
            multiplier: The distribution of the random multipliers in the bootstrap that gives the band.
            draws: The number of bootstrap draws.
        """
        confidence = Confidence(level, multiplier, draws)
        return contrasts.contrast(self._contents, policy, reference, scale, confidence, self._subgroups(by))

    def outcome(self, name: str) -> "Fit":
        """A `Fit` of only the outcome `name`: a secondary one, a negative control, or the primary."""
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
        """`contrast` at one `time`, with a row for each `outcome` and its `role`.

        By default `time` is the last at which the primary outcome has an estimate. The other arguments, and the
        columns, are those of `contrast`. `joint_p_value` is adjusted for looking at all the rows. With negative
        controls, `calibrated_low`, `calibrated_high` and `calibrated_p_value` also allow for as much bias as those
        show. They are null for an outcome with few events, or with fewer than five usable controls of its kind.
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

        Treatment cannot change those outcomes, so a difference points to confounding. Arguments and columns are those
        of `contrast`, with two more columns. `adjusted_for` marks the outcomes that are part of the history, which
        balance by construction. `time_zeros` counts the time zeros that have the earlier outcome.
        """
        confidence = Confidence(level, multiplier, draws)
        return contrasts.placebo(self._contents, policy, reference, scale, confidence, self._subgroups(by))

    def hazard_ratio(
        self, policy: str, reference: str, *, end: Any = None, by: By = None, level: float = 0.95
    ) -> pl.DataFrame:
        """For a risk, the hazard ratio that a Cox model would find in a trial of the two policies, without dropout.

        Columns: `policy, reference, end, estimate, std_error, conf_low, conf_high, p_value, measure`. With a competing
        event it is Fine and Gray's subdistribution hazard ratio, as `measure` says.

        Args:
            policy: A policy's name.
            reference: The name of the policy whose hazard is the denominator.
            end: The last time of follow-up to include. By default the last with an estimate.
            by: Subgroups, as in `curves`. It adds `interaction_p_value`, as in `contrast`.
            level: The coverage of the interval.
        """
        return hazards.hazard_ratio(self._contents, policy, reference, end, level, self._subgroups(by))

    def rates(self, *, end: Any = None, by: By = None, level: float = 0.95) -> pl.DataFrame:
        """For a risk, each policy's incidence rate: its events per period at risk, up to `end`.

        Columns: `policy, end, estimate, std_error, conf_low, conf_high, p_value, measure`. A rate has nothing to test,
        so `p_value` is null. Time after a competing event counts as at risk.

        Args:
            end: The last time of follow-up to include. By default the last with an estimate.
            by: Subgroups, as in `curves`.
            level: The coverage of the intervals.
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

        By default that is the whole curve. Times count equally, both ends are included, and times without an estimate
        are left out. One row: `policy, reference, start, end, times, estimate, std_error, conf_low, conf_high,
        p_value`, and for a risk or a total `measure`. `times` is the number of times averaged, and `p_value` is null
        without a `reference`.
        """
        return contrasts.average(self._contents, policy, reference, start, end, level)

    def restricted_mean(
        self, policy: str, reference: str | None = None, *, level: float = 0.95
    ) -> pl.DataFrame:
        """For a risk, the restricted mean survival time in periods, or its difference from that of `reference`.

        It is the expected number of periods at risk: Σ (1 - the risk at the previous time). With a competing event it
        is instead the periods lost to the event, Σ (the risk at the previous time).

        One row: `policy, reference, periods, estimate, std_error, conf_low, conf_high, p_value, measure`. `periods` is
        the length of the curve, `measure` says which of the two sums it is, and `p_value` is null without a
        `reference`.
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

        Columns: `term, estimate, std_error, conf_low, conf_high, p_value`, with the intercept first. A term that gives
        text has a row for each level but the first.

        Args:
            terms: Rules over `time`, `policy`, baseline columns, modifiers and attributes; a dict names them.
            policies: Names, or a dict from name to attributes, such as `{"half": {"dose": 0.5}}`. By default all.
            reference: Regress each policy's difference from this one.
            link: The link function, on whose scale the coefficients are. With a `reference` it must be the identity.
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
            bias: Among units with the same history, how much higher the outcome of those who took one more unit of
                treatment would have been anyway, in the outcome's units. One value, or several.
            decay: The share of the bias that is left a period later.
            level: The coverage of intervals and bands.
            by: Subgroups, as in `curves`. The bias is the same in each.
        """
        confidence, groups = Confidence(level), self._subgroups(by)
        return sensitivity.sensitivity(self._contents, policy, reference, bias, decay, confidence, groups)

    def tipping_point(
        self, policy: str, reference: str, *, decay: float = 1.0, level: float = 0.95, by: By = None
    ) -> pl.DataFrame:
        """At each time, the `bias` of `sensitivity` that would explain the difference away. Needs `sensitivity=True`.

        Arguments are as in `sensitivity`. Columns: `policy, reference, time, estimate, slope, bias_to_zero,
        bias_to_limit`, and for a risk or a total `measure`. `estimate` is the difference without any bias, and `slope`
        is how far it moves for a bias of 1. `bias_to_zero` brings it to 0. `bias_to_limit` brings its nearer confidence
        limit to 0, and is 0 if the interval holds 0 already. Both are null where `slope` is 0.
        """
        return sensitivity.tipping_point(self._contents, policy, reference, decay, level, self._subgroups(by))

    def treatment_change(self, *, level: float = 0.95) -> pl.DataFrame:
        """How much each policy adds to the treatment at each time, on average. Needs `sensitivity=True`.

        Columns: `policy, time, estimate, std_error, conf_low, conf_high`, in the treatment's units.
        """
        return sensitivity.treatment_change(self._contents, level)

    def influence(self) -> pl.LazyFrame:
        """Each unit's influence value, uncentred: `id, policy, time, value`.

        Their mean, with any survey weights, is the estimate before it is brought into the outcome's range and before a
        risk curve is made non-decreasing. Under `eligible` a unit still has one value, which stands for all its time
        zeros. In a combined fit it is the mean over the imputations.
        """
        return influence_values(self._contents)

    def diagnostics(self) -> pl.DataFrame:
        """Positivity diagnostics by `policy` and `time`: whether an estimate rests on few units or extrapolates.

        A row is reachable if the policy could have given the unit's earlier treatments. The other columns are:

        - `at_risk`: the number of rows at that time.
        - `changed`: the share of those whose treatment the policy changes.
        - `outside`: the share of reachable rows that it moves to a treatment that was not observed.
        - `floored`: the share of reachable rows with a probability at the floor.
        - `effective_n`: Kish's effective sample size of the cumulative weights of that time's outcomes.
        - `mean_weight`, `max_weight`: the mean of those weights, which should be near 1, and the largest.
        - `imbalance`, with calibration: the largest standardised difference that it leaves.
        - `correction`, with calibration: what SDR's weighted residuals add to the outcome model's own estimate.
        """
        return self._tables.diagnostics.clone()

    def learners(self) -> pl.DataFrame:
        """How well each `candidate` learner of each `model` predicts, and its `weight` in the stack.

        `loss` is the out-of-fold squared error, or for "dose weights" the Riesz loss, which may be negative.
        `share_trained` is the share of the units that it learnt from, which is below 1 if memory was short.
        `diagonal` is the number of steps from a regression's rows to the outcome. `policy` is null for a model that the
        policies share, and `time` for one pooled over time. Repeats add a column `repeat`, and a combined fit
        `imputation`.
        """
        return self._tables.learners.clone()

    def markov_check(self) -> pl.DataFrame:
        """Whether one more lag predicts each treatment, outcome and covariate better. Needs `check_markov=True`.

        Columns: `column, role, loss, loss_with_one_more_lag, gain, p_value, more_lags`. The losses are out-of-fold
        squared errors. `gain` is the share of the column's variance that the lag explains, and `p_value` tests whether
        it is above 0. `more_lags` is true if the gain is not negligible, and is significant after Bonferroni's
        correction.
        """
        if self._tables.markov_check is None:
            raise LagcurveError("This fit has no Markov check. Pass check_markov=True to lc.estimate.")
        return self._tables.markov_check.clone()

    def balance(self, policy: str | None = None, reference: str | None = None) -> pl.DataFrame:
        """Covariate balance: how far the rows that follow a policy differ from all rows, before and after weighting.

        Columns: `policy, time, column, before, after`. The last two are standardised mean differences in that column of
        the history, at each time at which the policy acts. Calibration balances by construction, so with it
        `uncalibrated` shows what the treatment model alone achieves.

        Args:
            policy: Only this policy. By default all.
            reference: Give the difference between the two policies' groups, for which 0.1 is the customary bound.
                After time zero it leaves out what the policies have themselves caused. It needs `policy`, and adds a
                column `reference`.
        """
        return weights.balance(self._contents, policy, reference)

    def weights(self) -> pl.LazyFrame:
        """The cumulative weight of each unit's outcome: `id, policy, time, weight`, before any survey weight.

        It is 0 once the unit has dropped out, and where its outcome is unmeasured. A product weight is also 0 once the
        unit has left the policy, but a marginal one need not be. After a survival event a unit keeps its last weight.
        A calibrated weight, or a dose's, may be negative. Under `eligible` it is the sum over the unit's time zeros.
        """
        return weights.unit_weights(self._contents)

    def flow(self) -> pl.DataFrame:
        """The attrition table: the `rows` and `units` that remain after each `step`, such as a criterion."""
        schema = {"step": pl.String, "rows": pl.Int64, "units": pl.Int64}
        return pl.DataFrame(list(map(tuple, self._metadata.attrition)), schema, orient="row")

    def at_risk(self) -> pl.DataFrame:
        """The numbers at risk, by `policy` and `time`. Under `eligible` they count time zeros, not units.

        Of those `at_risk`, `following` have followed the policy so far. `events`, `lost` and, with a competing event,
        `competing` count what then happened to the followers. `events` is null unless the outcome is binary or a risk.

        If `eligible` reads the row's own treatment, `comparators` counts those who follow the policy from a row that
        its treatment made ineligible, and `comparator_events` counts their events.
        """
        return self._contents.recorded("at_risk")

    def plot(self, *, level: float = 0.95, by: By = None) -> "Figure":
        """A figure of `curves`, with intervals and bands. Risks are steps, with the numbers at risk beneath."""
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
        """`outcomes` as a forest plot. With calibration, the estimates are also drawn against their standard errors."""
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
        """The difference at one `time` against `bias`, beside every time's tipping points. Needs `sensitivity=True`.

        `bias` and `decay` are as in `sensitivity`. By default the time is the last with reliable weights, and the
        biases reach beyond its tipping point.
        """
        from lagcurve.results.plots.sensitivity import plot_sensitivity

        return plot_sensitivity(self._contents, policy, reference, bias, decay, time, level)

    def plot_balance(self, policy: str | None = None, reference: str | None = None) -> "Figure":
        """A Love plot of `balance`: each column's median absolute difference over time, and its largest."""
        from lagcurve.results.plots.diagnostics import plot_balance

        return plot_balance(self._contents, self.balance(policy, reference))

    def plot_overlap(self) -> "Figure":
        """Histograms of each treatment level's propensity score, in the rows that received it and in the others."""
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
        """Write the study as one self-contained HTML page: the main contrasts first, then the cohort and the checks.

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
        """Write a folder that `lc.load` reads. It holds each unit's id, baseline, modifiers and influence values.

        An earlier fit at `path` is replaced; any other folder with files in it is refused.
        """
        save_load.write_fit(path, self._contents)

    def __repr__(self) -> str:
        return as_text(self._metadata, self.curves())

    def _repr_html_(self) -> str:
        return as_html(self._metadata, self.curves())

    def _subgroups(self, by: By) -> list[Subgroup]:
        return subgroups(self._contents, by)

    @property
    def _contents(self) -> FitData:
        require_threads()
        return FitData(self._metadata, self._tables, self._imputations, self._further)

    @property
    def _units(self) -> Shards:
        return self._imputations[0]


def load(path: str | os.PathLike[str]) -> Fit:
    """Read the folder at `path`, which `Fit.save` wrote. The data is not needed, and nothing in the folder is run."""
    return Fit._of(save_load.read_fit(path))


def combine(fits: Iterable[Fit]) -> Fit:
    """Pool fits to imputed copies of one panel into one `Fit`, whose estimates and limits follow Rubin's rules.

    Args:
        fits: Two or more fits with the same units, policies and settings, one for each imputation. Their seeds may
            differ. G-computation is refused, since it has no variances.
    """
    given: list[Any] = list(fits) if isinstance(fits, Iterable) else [fits]
    if not_fits := [each for each in given if not isinstance(each, Fit)]:
        raise LagcurveError(
            f"lc.combine takes a list of fits, and got a {type(not_fits[0]).__name__}. Pass what lc.estimate or "
            f"lc.load returns."
        )
    if len(given) < 2:
        raise LagcurveError(f"lc.combine got {counted(len(given), 'fit')}. Give a list of two or more.")
    return Fit._of(combined([fit._contents for fit in given]))
