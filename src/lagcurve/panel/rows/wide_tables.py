"""Which columns make a table too wide for the learners, and so are screened first."""

from lagcurve.panel.schema.column_stats import ColumnStats
from lagcurve.panel.schema.roles import Roles

MOST_RARE, MOST_DENSE = 100, 200
"""The most columns that the learners get as they are: of rare indicators and many-level categories, and of any kind.
They are counted with one lag at most, since a few covariates stay few however deep their history."""
MOST_INDICATORS = 100_000
"""The most columns for one list's codes and their lags. The commonest codes are kept."""
MOST_KEPT = 30
"""The most screened columns that are kept as they are."""
_RARE_SHARE, _MANY_LEVELS = 0.1, 20


def set_aside(profiles: dict[str, ColumnStats], roles: Roles, steps: int) -> frozenset[str]:
    """The baseline columns and covariates that reach the learners only through the screen. Lists of codes always do."""
    copies = dict.fromkeys(roles.columns("baseline"), 1)
    copies |= dict.fromkeys(roles.columns("covariates"), min(roles.depth(steps), 1) + 1)
    widths = {
        column: count * _width(profiles[column])
        for column, count in copies.items()
        if profiles[column].count and not profiles[column].is_list
    }
    rare = frozenset(column for column in widths if _is_rare(profiles[column]))
    aside = rare if sum(widths[column] for column in rare) > MOST_RARE else frozenset()
    return (
        frozenset(widths) if sum(widths[column] for column in widths.keys() - aside) > MOST_DENSE else aside
    )


def _width(profile: ColumnStats) -> int:
    return (len(profile.levels) if len(profile.levels) > 2 else 1) + bool(profile.nulls)


def _is_rare(profile: ColumnStats) -> bool:
    """Whether the column is a rare indicator, or a category with many levels."""
    if profile.is_category:
        return len(profile.levels) > _MANY_LEVELS
    return profile.is_indicator and profile.mean <= _RARE_SHARE
