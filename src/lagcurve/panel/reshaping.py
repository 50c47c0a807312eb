"""What `from_wide` and `bin_times` share: both take any data, and return a bare lazy frame."""

from typing import Any

import polars as pl

from lagcurve.errors import Remarks, warn
from lagcurve.panel.roles import no_such_column
from lagcurve.panel.sources import Source, open_source

# A frame derived from the one returned would not keep its temporary files alive, so they stay until exit.
_SPOOLS: list[object] = []


def open_for_reshaping(data: Any, roles: dict[str, str], alike: list[list[str]]) -> Source:
    source = open_source(data, roles, alike)
    for name, role in roles.items():
        if name not in source.schema:
            raise no_such_column(name, role, source.schema)
    findings = source.findings
    findings.require_usable(roles)
    # Nothing but the frame goes on to Panel, so what was found in the other columns is said now.
    for problem in findings.problems.values():
        warn(f"{problem} Until then the column is left as text.")
    findings.tell(source.schema, Remarks())
    if source.spool is not None and source.spool.on_disk:
        _SPOOLS.append(source.spool)
    return source


def renamed(frame: pl.LazyFrame, names: list[str]) -> pl.LazyFrame:
    return frame.select(pl.nth(index).alias(name) for index, name in enumerate(names))
