"""All that is settled and checked before a model is fitted: the time zeros, the working order and the arms."""

from dataclasses import dataclass, replace

import polars as pl

from lagcurve.engine.shards import Shards
from lagcurve.errors import LagcurveError, Messages, listed
from lagcurve.estimators.lint.spacing import warn_about_spacing
from lagcurve.estimators.methods.registry import METHODS
from lagcurve.estimators.outcomes.batches import plan_batches
from lagcurve.estimators.outcomes.follow_up import follow_up_tables
from lagcurve.estimators.outcomes.lint import comment_on_outcomes
from lagcurve.estimators.repeats import seed_of
from lagcurve.estimators.setup.arms import Arm, apply_policies
from lagcurve.estimators.setup.earlier_outcomes import with_placebos
from lagcurve.estimators.setup.folds import register_units
from lagcurve.estimators.setup.observation import Batch
from lagcurve.estimators.setup.row_order import arrange
from lagcurve.estimators.setup.settings import Settings
from lagcurve.estimators.setup.tallies import store_tallies
from lagcurve.estimators.setup.time_zeros import enrol, with_scope
from lagcurve.estimators.treatment_change import require_amounts
from lagcurve.learners.regression.matrix import Layout
from lagcurve.panel.features.design_matrix import Lags, declared_history
from lagcurve.panel.rows.flow import FlowStep
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema.roles import Roles
from lagcurve.policies.compile.bind import Reads, bind, describe_extra_history, extra_history, internal_reads
from lagcurve.policies.compile.derived_columns import with_derived_columns
from lagcurve.policies.compile.eligibility import WHO, Eligibility
from lagcurve.policies.compile.modifiers import MODIFIER, read_modifiers
from lagcurve.policies.compile.parse import ParsedPolicy, parse_policies
from lagcurve.policies.kinds import PropensityShift
from lagcurve.policies.lint.eligibility import screen_eligibility
from lagcurve.policies.lint.modifiers import screen_modifiers
from lagcurve.policies.lint.run import review_policies, review_wording
from lagcurve.policies.policy import Policy
from lagcurve.policies.rule_inputs import RuleInputs
from lagcurve.policies.rules import policy_label


@dataclass(frozen=True)
class Request:
    """A call of `estimate`, checked against the panel's columns but not yet its values."""

    roles: Roles
    parsed_policies: list[ParsedPolicy]
    eligibility: Eligibility | None
    settings: Settings
    schema: pl.Schema
    """The schema of the user's table."""
    modifiers: RuleInputs
    """The effect modifiers that are read on the row of each time zero."""
    baseline_modifiers: RuleInputs
    """The effect modifiers that are baseline columns. A fit keeps those anyway, so naming one only exempts it from the
    screen for wide tables."""

    @classmethod
    def of(
        cls,
        roles: Roles,
        schema: pl.Schema,
        policies: dict[str, Policy],
        eligible: object,
        settings: Settings,
        modifiers: object = None,
    ) -> "Request":
        eligibility = None if eligible is None else Eligibility.of(eligible, roles, schema)
        if eligibility is None and roles.entry == "keep":
            raise LagcurveError(
                'entry="keep" needs eligible= and follow_up=, since a late entrant has no row at the first time. '
                'Give those, or use entry="align" to count time from each unit\'s entry.'
            )
        if eligibility is not None and settings.follow_up is None:
            raise LagcurveError(
                "eligible needs follow_up, the number of periods for which each time zero is followed. Only rows "
                "with room for all of them count, so that one population lies behind the whole curve, unless "
                'starts="all".'
            )
        _require_time_zeros_for(settings, eligibility, roles)
        at_time_zero, at_baseline = read_modifiers(modifiers, roles, schema)
        if at_time_zero.reads and settings.method.is_marginal:
            raise LagcurveError(
                'modifiers cannot be combined with weighting="marginal", whose weights forget what a trial was like '
                "at time zero. Use the default weighting, or add the subgroup to eligible."
            )
        if roles.propensity is not None and settings.calibrate == "auto":
            # Known probabilities give an estimate that needs no model to be right, and calibration would need one.
            settings = replace(settings, calibrate=False)
        folds = settings.folds if isinstance(settings.folds, str) else None
        also_read = at_time_zero.columns.union(eligibility.inputs.columns if eligibility else ())
        parsed_policies, roles = parse_policies(policies, roles, schema, folds, also_read)
        request = cls(roles, parsed_policies, eligibility, settings, schema, at_time_zero, at_baseline)
        for parsed in parsed_policies:
            request._require_supported(parsed)
        return request

    @property
    def fingerprints(self) -> dict[str, str | None]:
        """The fingerprint of each policy and the eligibility rule, by how messages name them."""
        policies = {policy_label(parsed.name): parsed.fingerprint for parsed in self.parsed_policies}
        return policies | ({WHO: self.eligibility.inputs.fingerprint} if self.eligibility else {})

    def _require_supported(self, parsed: ParsedPolicy) -> None:
        """Refuse a policy that the method cannot estimate, or that the eligibility rule contradicts."""
        if isinstance(parsed.kind, PropensityShift) and self.eligibility and self.eligibility.reads_treatment:
            raise LagcurveError(
                f"Policy {parsed.name!r} draws treatment afresh by an odds ratio, which cannot be combined with "
                f"an eligibility rule that reads the row's own treatment. Use a risk ratio, as in lc.ipsi(2)."
            )
        if not (method := self.settings.method).supports(parsed.kind):
            chosen = 'weighting="marginal"' if method.is_marginal else f'method="{method.name}"'
            raise LagcurveError(
                f"{chosen} is not built for policy {parsed.name!r}, {parsed.policy!r}. Use the default weighting, "
                f"with method {listed(each.name for each in METHODS if each.supports(parsed.kind))}."
            )


def _require_time_zeros_for(settings: Settings, eligibility: Eligibility | None, roles: Roles) -> None:
    if eligibility is None and (settings.placebo or settings.starts == "all"):
        given = f"placebo={settings.placebo}" if settings.placebo else 'starts="all"'
        raise LagcurveError(
            f"{given} needs time zeros beyond the first row. Say which rows those are with eligible, such as the ones "
            f"on which treatment starts, and give follow_up."
        )
    if settings.placebo and roles.survival:
        raise LagcurveError(
            "placebo compares earlier outcomes, and nobody at risk has had the event. Look at balance() instead, or "
            'use outcome_type="event" if it can recur.'
        )


@dataclass(frozen=True)
class Enrolment:
    """Who was studied: the steps of the flow diagram, and the counts over follow-up."""

    flow: list[FlowStep]
    follow_up: dict[int, pl.DataFrame]
    """Each outcome's counts by period, under its index."""


@dataclass(frozen=True)
class Prepared:
    """What `prepare` settles before any model is fitted."""

    facts: PanelMetadata
    """The panel's metadata, cut to the steps that the curve needs."""
    layout: Layout
    enrolment: Enrolment
    history: Lags
    """The columns and lags that every model sees."""
    arms: list[Arm]
    batches: list[Batch]

    def history_of(self, arm: Arm) -> Lags:
        """The columns and lags that one arm's models see."""
        return self.history | arm.policy.extra_history


def prepare(
    shards: Shards, facts: PanelMetadata, request: Request, messages: Messages, repeat: int = 0
) -> Prepared:
    """Choose the time zeros and folds, order the rows, apply the policies, and store all that in the shards."""
    eligibility, roles = request.eligibility, facts.roles
    settings = replace(request.settings, seed=seed_of(request.settings.seed, repeat))
    if settings.sensitivity:
        require_amounts(facts)
    inputs_by_owner = {policy_label(parsed.name): parsed.inputs for parsed in request.parsed_policies}
    if eligibility is not None:
        _require_decisions_for_entrants(facts)
        eligibility.require_suitable_treatment(facts)
        inputs_by_owner[WHO] = eligibility.inputs
    # A policy draws afresh in each repeat, unless that would change who is studied.
    drawn_in = eligibility is not None and eligibility.inputs.draws
    facts = with_derived_columns(
        shards, inputs_by_owner, facts, (request.settings if drawn_in else settings).seed
    )
    rows = facts.rows
    facts, flow = with_scope(shards, facts, eligibility, settings, messages)
    comment_on_outcomes(facts, rows, messages)
    policies = [bind(parsed, facts) for parsed in request.parsed_policies]
    layout = arrange(shards, facts, register_units(shards, facts, settings))
    enrol(shards, facts.scope, layout)
    modifiers = internal_reads(request.modifiers, roles)
    shards.each(store_tallies, facts, modifiers)
    facts = with_placebos(shards, facts, settings.placebo)
    batches = plan_batches(shards, facts, layout, settings, len(policies), messages)
    follow_up = {
        outcome.index: table
        for batch in batches
        for outcome, table in zip(batch.outcomes, follow_up_tables(shards, batch), strict=True)
    }

    history = declared_history(facts) | _comment_on_modifiers(modifiers, facts, messages)
    if whole := extra_history(internal_reads(request.baseline_modifiers, roles), facts):
        messages.note(f"The models also see {describe_extra_history(whole, roles)} whole, as a modifier.")
        history |= whole
    if eligibility is not None:
        history |= _comment_on_eligibility(eligibility, request.parsed_policies, facts, messages)
    selects = eligibility is not None and eligibility.reads_treatment
    arms = apply_policies(shards, policies, selects, facts, layout, messages)
    for arm in arms:
        if extra := arm.policy.extra_history - history:
            messages.note(
                f"{arm.policy.who} reads beyond the declared history, so its models also see "
                f"{describe_extra_history(extra, roles)}."
            )
        if settings.method.uses_weights and any(action.lacks_density for action in arm.actions.values()):
            messages.note(
                f"{arm.policy.who} gives doses that hardly anyone received exactly, as a cap, a set dose or one "
                f"between those recorded does. Its intervals rest on the response being smooth in the dose."
            )
    review_policies(shards, policies, facts, messages)
    if eligibility is not None and repeat == 0:
        screen_eligibility(shards, eligibility, policies, facts, messages)
        warn_about_spacing(facts, messages)
    if repeat == 0:
        screen_modifiers(shards, modifiers, policies, facts)
    return Prepared(facts, layout, Enrolment(flow, follow_up), history, arms, batches)


def _require_decisions_for_entrants(facts: PanelMetadata) -> None:
    roles = facts.roles
    if (
        len(facts.steps_with("entered")) > 1
        and not facts.schedule.treatment_varies
        and not roles.treatment_times
    ):
        raise LagcurveError(
            f"Treatment {listed(roles.treatment)} never changes within a unit, so it was decided at each unit's "
            f'entry, and entry="keep" cannot say that. Use entry="align", with the time of entry as a baseline column.'
        )


def _comment_on_modifiers(modifiers: Reads, facts: PanelMetadata, messages: Messages) -> Lags:
    """Refuse modifiers that some time zero cannot have, and return what the others add to the history."""
    if modifiers and not facts.scope.sequential:
        if lagged := [name for name, (_, lag) in modifiers.items() if lag]:
            raise LagcurveError(
                f"Modifier {listed(lagged)} is null at time zero, which is each unit's first row. Let later rows be "
                f"time zeros, with eligible and follow_up."
            )
        if 0 in facts.steps_with("missed"):
            raise LagcurveError(
                f"Modifier {listed(modifiers)} is unknown for the units that missed their first visit. Study those "
                f"who attended it, with eligible and follow_up, or use a baseline column."
            )
    if extra := extra_history(modifiers, facts):
        messages.note(
            f"{MODIFIER} lies beyond the declared history, so the models also see "
            f"{describe_extra_history(extra, facts.roles)}. It must all be known at time zero."
        )
    return extra


def _comment_on_eligibility(
    eligibility: Eligibility, parsed_policies: list[ParsedPolicy], facts: PanelMetadata, messages: Messages
) -> Lags:
    """Note what is unusual about the eligibility rule, and return what it adds to the history."""
    reads = eligibility.reads(facts.roles)
    review_wording(WHO, eligibility.inputs.alphabetical, reads, facts, messages)
    if extra := extra_history(reads, facts):
        messages.note(
            f"{WHO} reads beyond the declared history, so the models also see "
            f"{describe_extra_history(extra, facts.roles)}. It must all be known at time zero."
        )
    if eligibility.reads_treatment:
        messages.note(
            f"{WHO} reads the row's own treatment, so the curves are those of the rows that naturally received it, "
            f"as for an effect on the treated. To select on the treatment before time zero, read its lag."
        )
    for parsed in parsed_policies:
        if parsed.policy._times is not None and len(facts.scope.starts) > 1:
            messages.warn(
                f"Policy {parsed.name!r} acts at fixed times of {facts.roles.time!r}, which fall in different "
                f"periods of the {len(facts.scope.starts):,} trials, or in none. For periods since time zero, use "
                f"during() in place of at()."
            )
    return extra
