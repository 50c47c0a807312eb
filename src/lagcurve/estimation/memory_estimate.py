"""How much memory a run needs for each row."""

import math
from dataclasses import replace

from lagcurve.engine.memory_plan import Footprint
from lagcurve.estimators.outcomes.batches import batch_size
from lagcurve.estimators.prepare import Request
from lagcurve.panel.rows.size_scan import Size
from lagcurve.panel.schema.outcomes import SUMMED
from lagcurve.policies.compile.parse import ParsedPolicy

_STORED_WEIGHT_BYTES = 52
"""A weight that is not 0 takes 26 bytes at each link while the periods are gathered, and there are seldom more than
two of those for each trial that a row is in."""
_TARGET_BYTES = 80
_SCREENED_BYTES = 400
"""For the screen: a row's targets with their weights; and what each thread holds of a column, for each target."""


def footprint(size: Size, request: Request) -> Footprint:
    """A run's memory for each row, with the part due to `check_markov`, `sensitivity` and further outcomes."""
    roles, whole = request.roles, _peak_footprint(size, request)
    plain = _peak_footprint(
        replace(size, row_bytes=size.row_bytes - 8 * len(roles.further_types), incomplete_outcomes=0),
        replace(
            request,
            roles=replace(roles, secondary=(), negative_controls=(), further_types=()),
            settings=replace(request.settings, check_markov=False, sensitivity=False),
        ),
    )
    return replace(whole, optional_row_bytes=whole.stored_row_bytes - plain.stored_row_bytes)


def _peak_footprint(size: Size, request: Request) -> Footprint:
    """A run's memory for each row, from the arrays that are alive together at its peak."""
    settings, eligibility, levels = request.settings, request.eligibility, size.treatment_width
    selects = eligibility is not None and eligibility.reads_treatment
    periods = min(settings.follow_up or size.times, size.times)
    counts = [_states(each, periods, eligibility is not None) for each in request.parsed_policies]
    states = sum(count + selects for count, _ in counts)
    trial_states = states if eligibility is None else periods * sum(at_once for _, at_once in counts)
    candidates = max(choice.candidates for choice in settings.learners.values())
    inputs_by_owner = (
        [parsed.inputs for parsed in request.parsed_policies]
        + [request.modifiers, request.baseline_modifiers]
        + ([eligibility.inputs] if eligibility else [])
    )
    read = (pair for each in inputs_by_owner for pair in each.reads.values())
    reads = sum((lag + 1) * size.screened_widths.get(column, 1) for column, lag in read if lag < size.times)
    recalls = sum(len(each.recalls) for each in inputs_by_owner)
    width = size.width + reads + 3 * recalls
    design = 4 * width * (3 if settings.check_markov or size.has_dose else 1)
    of_states = states * (5 * levels + 20) + settings.estimator.row_bytes(states, trial_states)
    if settings.stores_weights:
        of_states += _STORED_WEIGHT_BYTES * trial_states
    further = len(request.roles.outcomes) - 1
    at_once = max(min(further, batch_size(len(request.parsed_policies))), 1)
    of_states += (at_once - 1) * settings.estimator.row_bytes(states, trial_states)
    stacked = 8 * candidates * max(states * at_once, levels) * (candidates > 1)
    stored = size.row_bytes + 100 + 8 * recalls + design + of_states + stacked
    # While the rows are checked and sorted, further outcomes are copied less often than the other columns.
    settling, assembling = 6 * size.row_bytes - 2 * 8 * further, 12 * len(request.parsed_policies) * further
    working = 100 + max(
        settling, 2 * size.row_bytes + 4 * 4 * width, design + 2 * (of_states + stacked), assembling
    )
    # A unit has an influence value and a weight for each policy and period, so about one for each policy and row.
    policies = len(request.parsed_policies)
    values = 8 * policies * (1 + 2 * settings.sensitivity) * (1 + further)
    stored += 4 * policies + settings.sensitivity * values
    # A further outcome has its responses, perhaps its own weights for being measured, and its influence values.
    own_weights = 12 + 8 * policies + _STORED_WEIGHT_BYTES * trial_states * settings.stores_weights // 2
    of_further = further * (10 + 8 * policies) + size.incomplete_outcomes * own_weights
    stored += of_further
    if settings.starts == "all" and any(each.type in SUMMED for each in request.roles.outcomes):
        # Each trial's share of a running sum is kept apart, for every period.
        of_trials = 8 * periods * policies * at_once * (1 + 2 * settings.stores_weights)
        stored, working = stored + of_trials, working + of_trials
    # With modifiers a time zero may have its own. They are held twice over, and so are the sums of residuals.
    leads = min(settings.placebo, size.times) + periods * bool(
        request.modifiers.reads or settings.starts == "all"
    )
    per_row = leads if request.modifiers.reads and eligibility is not None else leads / size.times
    of_tallies = math.ceil(per_row * (8 + 2 * values + 24 * policies * at_once))
    stored, working, values = stored + of_tallies, working + of_tallies, math.ceil(values * max(per_row, 1))
    if settings.repeats > 1:
        stored += 60 + (2 * settings.repeats + 1) * values
        working = max(working, 100 + 2 * (settings.repeats + 3) * values)
    if size.screened:
        stored += 4 * (size.screened_values + width) + _TARGET_BYTES
        working = max(working, 100 + 2 * size.row_bytes + 16 * size.screened_values + _TARGET_BYTES)
    folds = settings.folds if isinstance(settings.folds, int) else 10
    grams = 4 * 8 * folds * (width + size.times) ** 2
    return Footprint(
        size.rows,
        stored,
        working,
        model_bytes=max(grams, _SCREENED_BYTES * (min(levels, 8) + 2) * size.screened),
    )


def _states(parsed: ParsedPolicy, periods: int, many_starts: bool) -> tuple[int, int]:
    """How many states a policy has at most, and how many of them in any one period."""
    if parsed.kind.has_memory:
        count = len(parsed.kind.automaton(periods).states) + 1
        return count, count
    if parsed.policy._periods is None or not many_starts:
        return 1, 1
    first, last = parsed.policy._periods
    return min(first if last is None else last + 1, periods), 1
