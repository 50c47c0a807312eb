"""What a fit says about the columns that were screened."""

from collections import Counter

from lagcurve.errors import Messages, counted, listed
from lagcurve.estimators.wide.reduction import Reduction
from lagcurve.panel.features.indicator_matrix import FEWEST_ROWS

_MOST_NAMED = 20
_MOST_BIAS = 0.2
"""The bias that is warned of, in standard errors of one decision's effect. It builds up over the periods."""


def comment_on_screening(reduction: Reduction, messages: Messages) -> None:
    if (wide := reduction.wide) is None:
        return
    facts = wide.design.facts
    roles, unlagged = facts.roles, Counter(each.column for each in wide.indicators.indicators if not each.lag)
    given = [
        f"{counted(unlagged[column], 'code')} of {roles.names[column]!r}" for column in facts.lists_of_codes
    ]
    if aside := [name for column, name in roles.names.items() if column in facts.set_aside]:
        given.append(f"{counted(len(aside), 'column')} ({listed(aside, 4)})")
    kept = [each.name for each in reduction.columns if not each.score_for]
    scores = [each.name for each in reduction.columns if each.score_for]
    outcome = f"The models see {len(kept):,} as they are: {listed(kept, _MOST_NAMED)}. All the others were"
    messages.note(
        f"Screened, with their lags: {' and '.join(given)}. "
        f"{outcome if kept else 'None stood out, so all were'} screened out, "
        f"and count only through {listed(scores, len(scores))}."
    )
    for column in facts.lists_of_codes:
        codes = facts.profiles[column].codes
        rare = sum(rows < FEWEST_ROWS for rows in codes.values())
        if left_out := len(codes) - unlagged[column]:
            which = f"on fewer than {FEWEST_ROWS} rows" if rare == left_out else "the rarest of too many"
            messages.note(
                f"Of the codes in {roles.names[column]!r}, {left_out:,} are {which}, and only add to each row's count."
            )
    if reduction.confounding_left > _MOST_BIAS:
        messages.warn(
            f"Many of the screened codes or levels confound, each too weakly or on too few rows to be told from noise. "
            f"What is left of that biases the effect of one decision by about {reduction.confounding_left:.1f} "
            f"standard errors, and that of several by more. The intervals do not allow for it. "
            f"Group them into fewer and commoner ones, or add units."
        )
    if reduction.giveaways:
        messages.warn(
            f"Some codes or levels all but give away their row's treatment {listed(roles.treatment)}: "
            f"{listed((wide.names[each] for each in reduction.giveaways), _MOST_NAMED)}. If one records the treatment "
            f"itself, or the visit at which it was prescribed, leave it out, as with exclude= in lc.Codes: "
            f"models cannot tell the two apart, so estimates are biased. If it truly comes first and decides "
            f"treatment, only policies that agree with it can be estimated."
        )
