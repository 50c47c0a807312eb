"""A modifier that was measured after time zero: one computed from treatment, or a copy of a later outcome."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from lagcurve.arrays import Array
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.errors import LagcurveError, listed
from lagcurve.panel.rows.indicators import RESPONSE
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema import within
from lagcurve.policies.compile.bind import BoundPolicy, Reads
from lagcurve.policies.lint.computed_columns import UnitSample, changes_treatment, suspects
from lagcurve.shard_keys import ROWS

_FEWEST_CHANGES = 15
"""A copy must follow the outcome through this many of its changes, so that chance does not explain it."""


def screen_modifiers(
    shards: Shards, modifiers: Reads, policies: Sequence[BoundPolicy], facts: PanelMetadata
) -> None:
    """Refuse a modifier that the data show to lie after time zero. The policies must have been evaluated."""
    roles, reads = facts.roles, suspects(modifiers, facts)
    if not reads:
        return
    sources = {}
    if any(changes_treatment(shards, policy, facts) for policy in policies):
        computed = UnitSample.draw(shards, reads, facts).computed_columns()
        sources = {
            column: f"{aspect} treatment {listed(roles.treatment)}" for column, aspect in computed.items()
        }
    for column, lag in reads.values():
        if lag == 0 and (
            facts.profiles[column].dtype.is_numeric() or facts.profiles[column].dtype == pl.Boolean
        ):
            differing, changes = shards.sum(_compare_with_later, column)
            if ((differing == 0) & (changes >= _FEWEST_CHANGES)).any():
                sources.setdefault(column, f"a later value of outcome {roles.outcome!r}")
    for column, source in sources.items():
        raise LagcurveError(
            f"Modifier {roles.names[column]!r} is measured after time zero: it is computed from {source}, or fixes "
            f"it. A policy would change who is in its subgroups. Use a column that is known before the row's "
            f"treatment, such as a lag."
        )


def _compare_with_later(shard: Shard, column: str) -> Array:
    """Counts that show whether a column is a copy of a later outcome, of shape (2, 3).

    The columns are for the next outcome, the one after it and the unit's last. The first row counts where the column
    differs from that outcome; the second where it equals it, and the last known outcome does not.
    """
    outcome, value = pl.col(RESPONSE), pl.col(column).cast(pl.Float64)
    known = within.carried(within.lagged(outcome, 1))
    later = (outcome, within.following(outcome), outcome.drop_nulls().last().over(within.UNIT))
    counts = [(value != each).sum() for each in later]
    counts += [((value == each) & (each != known)).sum() for each in later]
    rows = shard.table(ROWS, [within.UNIT, RESPONSE, column])
    return np.reshape(
        rows.select(each.alias(str(index)) for index, each in enumerate(counts)).row(0), (2, -1)
    )
