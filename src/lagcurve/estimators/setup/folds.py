"""Cross-fitting folds, assigned by a hash of each unit's id or cluster, and the table of units with those hashes."""

from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import polars as pl

from lagcurve.arrays import Array, Keys
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import Shard
from lagcurve.engine.unit_keys import stable_keys
from lagcurve.errors import LagcurveError, counted, shown
from lagcurve.estimators.setup.settings import Settings, require_few_folds
from lagcurve.kernels.random import Stream, rekey
from lagcurve.panel.rows.metadata import PanelMetadata
from lagcurve.panel.schema.roles import CLUSTER, FOLD, ID, WEIGHT
from lagcurve.panel.schema.within import is_first
from lagcurve.shard_keys import REGISTER, ROWS

KEY, GROUP = "key", "group"
"""Hashes of the unit's id, and of its cluster (or its id again, without clusters)."""

_BALANCED_UP_TO = 20_000
"""Beyond this many groups, chance alone balances the folds to within a few per cent."""
_UNITS_PER_BUCKET = 1_000_000


@dataclass(frozen=True)
class Folds:
    """The assignment of units to folds: by `cuts` in their groups' seeded hashes, or by the user's sorted `labels`."""

    count: int
    seed: int
    cuts: Keys | None = None
    labels: pl.Series | None = None

    def of(self, units: pl.DataFrame) -> Array:
        """The fold, counted from 0, of each row of a `REGISTER` table."""
        if self.labels is not None:
            return self.labels.search_sorted(units[FOLD]).to_numpy().astype(np.int64)
        assert self.cuts is not None
        return np.searchsorted(
            self.cuts, rekey(units[GROUP].to_numpy(), self.seed, Stream.FOLDS), side="right"
        )


def register_units(shards: Shards, facts: PanelMetadata, settings: Settings) -> Folds:
    """Leave `REGISTER` in every shard, and decide the folds."""
    roles = facts.roles
    keys, labels = reduce(_merge, shards.map(_register, facts, settings.seed))
    if isinstance(settings.folds, str):
        assert labels is not None
        return _given_folds(shards, facts, labels, settings.seed)
    count = int(settings.folds)
    if len(keys) < max(count, 2):
        groups = (
            f"{counted(len(keys), 'cluster')} in {roles.cluster!r}"
            if roles.cluster
            else f"{counted(len(keys), 'unit')} in {roles.id!r}"
        )
        remedy = f"Use folds={len(keys)} or fewer." if len(keys) > 1 else "Standard errors need at least 2."
        raise LagcurveError(f"The panel has only {groups}, too few for {counted(count, 'fold')}. {remedy}")
    if len(keys) > _BALANCED_UP_TO:
        cuts = np.array([2**64 * cut // count for cut in range(1, count)], np.uint64)
    else:
        cuts = keys[[len(keys) * cut // count for cut in range(1, count)]]
    return Folds(count, settings.seed, cuts=cuts)


def _register(shard: Shard, facts: PanelMetadata, seed: int) -> tuple[Keys, pl.Series | None]:
    """Store `REGISTER`. Return the smallest seeded hashes of its groups, and any fold labels of the user's."""
    roles = facts.roles
    columns = [ID, *roles.present(CLUSTER, WEIGHT, FOLD), *facts.kept_baseline]
    units = shard.table(ROWS).lazy().filter(is_first).select(columns).collect(engine="in-memory")
    keys = stable_keys(units[ID])
    groups = stable_keys(units[CLUSTER]) if roles.cluster else keys
    shard.save_table(REGISTER, units.with_columns(pl.Series(KEY, keys), pl.Series(GROUP, groups)))
    smallest = pl.Series(rekey(groups, seed, Stream.FOLDS)).unique().sort().head(_BALANCED_UP_TO + 1)
    return smallest.to_numpy(), units[FOLD].unique().head(_BALANCED_UP_TO) if roles.folds else None


def _merge(
    left: tuple[Keys, pl.Series | None], right: tuple[Keys, pl.Series | None]
) -> tuple[Keys, pl.Series | None]:
    keys = pl.Series(np.concatenate([left[0], right[0]])).unique().sort().head(_BALANCED_UP_TO + 1).to_numpy()
    if left[1] is None or right[1] is None:
        return keys, None
    return keys, pl.concat([left[1], right[1]]).unique().head(_BALANCED_UP_TO)


def _given_folds(shards: Shards, facts: PanelMetadata, labels: pl.Series, seed: int) -> Folds:
    roles = facts.roles
    require_few_folds(len(labels))
    if len(labels) < 2:
        raise LagcurveError(
            f"Column {roles.folds!r} gives every unit the same fold. Use two labels or more, or folds=1."
        )
    if roles.cluster:
        buckets = -(-facts.units // _UNITS_PER_BUCKET)
        split = list(shards.executor.map(partial(_split_clusters, shards, buckets), range(buckets)))
        if count := sum(count for count, _ in split):
            example = min(example for found, example in split if found)
            raise LagcurveError(
                f"Column {roles.folds!r} splits {counted(count, 'cluster')} of {roles.cluster!r} between folds, "
                f"such as {shown(example)}. Give all of a cluster's units one fold."
            )
    return Folds(len(labels), seed, labels=labels.sort())


def _split_clusters(shards: Shards, buckets: int, bucket: int) -> tuple[int, Any]:
    """How many clusters of one hash bucket lie in several folds, and an example."""
    tables = (shard.table(REGISTER, [GROUP, CLUSTER, FOLD]) for shard in shards.items)
    pairs = pl.concat(table.filter(pl.col(GROUP) % buckets == bucket).unique() for table in tables).unique()
    split = pairs.filter(pl.col(GROUP).is_duplicated())[CLUSTER]
    return split.n_unique(), split.min()
