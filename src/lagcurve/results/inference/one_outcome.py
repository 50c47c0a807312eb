"""The influence table of several outcomes, read as if it held only one."""

from dataclasses import dataclass, replace

import polars as pl

from lagcurve.engine.shards import Shards
from lagcurve.engine.storage.store import View
from lagcurve.estimators.influence_table import kind_of, of_outcome, without_outcome


@dataclass(frozen=True)
class _OneOutcome(View):
    outcome: int
    weights_of: int

    def _column(self, name: str) -> str:
        if (kind := kind_of(name)) is None:
            return name
        return of_outcome(name, self.weights_of if kind == "weight" else self.outcome)

    def table(self, name: str, columns: list[str] | None = None) -> pl.DataFrame:
        if columns is None:
            table = self.shard.table(name)
            table = table.select(
                each for each in table.columns if self._column(without_outcome(each)) == each
            )
        else:
            table = self.shard.table(name, list(dict.fromkeys(map(self._column, columns))))
        return table.rename(without_outcome)


def one_outcome(units: Shards, outcome: int, weights_of: int) -> Shards:
    """The units with one outcome's influence values, and the weights that are stored for outcome `weights_of`."""
    return replace(units, items=tuple(_OneOutcome(shard, outcome, weights_of) for shard in units.items))
