"""The table that outlasts a run: a row per unit, with its influence value for each policy and horizon."""

import polars as pl

from lagcurve.engine.store import Shard
from lagcurve.estimators.arrange import UNITS
from lagcurve.estimators.units import GROUP
from lagcurve.panel.roles import ID, WEIGHT, Roles

INFLUENCE = "influence"


def influence_name(study: int, horizon: int) -> str:
    """Of a stored array: the study's arms × units."""
    return f"values.{study}.{horizon}"


def value_column(policy: int, horizon: int) -> str:
    return f"value_{policy}_{horizon}"


def assemble(shard: Shard, roles: Roles, arms_by_study: list[list[int]], horizons: tuple[int, ...]) -> None:
    columns = {
        (arm, horizon): pl.Series(value_column(arm, horizon), values.copy())
        for study, arms in enumerate(arms_by_study)
        for horizon in horizons
        for arm, values in zip(arms, shard.load(influence_name(study, horizon)), strict=True)
    }
    units = shard.table(UNITS, [ID, GROUP, WEIGHT, *roles.columns("baseline")])
    shard.save_table(INFLUENCE, units.with_columns(columns[key] for key in sorted(columns)))
