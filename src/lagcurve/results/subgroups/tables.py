"""One result table from the estimates in each subgroup."""

from collections.abc import Callable, Sequence

import polars as pl

from lagcurve.errors import LagcurveError, warn
from lagcurve.estimators.diagnostics.warnings import TINY_SAMPLE
from lagcurve.results.inference.curves import Curves
from lagcurve.results.inference.delta_method import Columns, Effect
from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.inference.moments import Subgroup
from lagcurve.results.subgroups.interaction import FEWEST, interaction_p_values, too_few

_MOST_NAMED = 4
_MERGE = "Give by= a rule that merges rare values."


def by_subgroup(
    data: FitData,
    names: dict[str, str],
    groups: Sequence[Subgroup],
    answer: Callable[[Curves], Columns | Effect],
    as_table: Callable[[Columns], pl.DataFrame] | None = None,
    everyone: Curves | None = None,
) -> pl.DataFrame:
    """A table of `answer`, on all units or in each of `groups`. An `Effect` also gets a test of interaction.

    `names` maps "policy", and perhaps "reference", to a policy's name. The table starts with those columns, and the
    subgroups' values come next. It has a row for each time, unless `as_table` lays it out otherwise. `everyone` has the
    curves of all units, if they are at hand or need extra columns.
    """
    policies = list(names.values())
    everyone = everyone or (data.unchecked_curves if groups else data.curves)(policies)
    curves = [data.curves(policies, group, everyone.extra_columns) for group in groups] or [everyone]
    answers = list(map(answer, curves))
    effects, tested = [each for each in answers if isinstance(each, Effect)], {}
    if groups and effects:
        tested["interaction_p_value"] = interaction_p_values(curves, effects)
    if groups and data.metadata.has_intervals:
        _warn_of_small(data, everyone, curves)
    tables = []
    for own, each in zip(curves, answers, strict=True):
        columns = (each.columns if isinstance(each, Effect) else each) | tested
        table = data.over_time(names, columns, own) if as_table is None else as_table(columns)
        for place, (name, value) in enumerate(
            own.subgroup.values.items() if own.subgroup else (), len(names)
        ):
            if name in (*table.columns, *["measure"] * data.metadata.cumulative):
                raise LagcurveError(
                    f"by={name!r} is also the name of a column of the result. Give it another, as in "
                    f"by={{'group': {name!r}}}."
                )
            table.insert_column(place, value.new_from_index(0, table.height).alias(name))
        tables.append(table)
    return pl.concat(tables)


def _warn_of_small(data: FitData, everyone: Curves, curves: list[Curves]) -> None:
    """Warn of subgroups without an interval, and of those with too few units where `estimate` has not warned."""
    alone = [each for each in curves if each.cluster_count < 2 or not each.time_zeros.any()]
    if alone:
        warn(
            f"A subgroup is too small for an interval {_where(alone)}: it has no time zero, or only one "
            f"{'cluster' if data.metadata.clustered else 'unit'}. {_MERGE}"
        )
    thin = (each for each in curves if each not in alone and too_few(each).any())
    if tiny := [
        each
        for each in thin
        if (too_few(each) & (everyone.effective.sizes >= TINY_SAMPLE) & (each.time_zeros > 0)).any()
    ]:
        warn(
            f"A subgroup is too small for a reliable interval {_where(tiny)}: at some time fewer than {FEWEST} units "
            f"there follow a policy, in effect, and the test of interaction leaves it out. {_MERGE}"
        )


def _where(curves: list[Curves]) -> str:
    rest = f", and in {len(curves) - _MOST_NAMED:,} more" * (len(curves) > _MOST_NAMED)
    return ", and ".join(f"where {each.subgroup}" for each in curves[:_MOST_NAMED]) + rest
