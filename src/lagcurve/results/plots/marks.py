"""Drawing one curve on one pair of axes. Unreliable times are hollow, and do not set the axis's range."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from lagcurve.arrays import Flags, Floats
from lagcurve.results.inference.fit_data import FitData
from lagcurve.results.inference.moments import Subgroup
from lagcurve.results.inference.reliability import unreliable_times
from lagcurve.results.plots.style import GREY, INK, look, positions

_DASHES = (0, (3, 2))
_MOST_WHISKERS = 24


@dataclass(frozen=True)
class Curve:
    """One curve or contrast to draw: its table, which times are unreliable, and its style."""

    table: pl.DataFrame
    """The rows of estimates and limits, for only the times that have an estimate."""
    unreliable: Flags
    style: dict[str, Any]
    steps: bool

    @classmethod
    def of(
        cls, data: FitData, table: pl.DataFrame, names: Sequence[str], subgroup: Subgroup | None = None
    ) -> "Curve":
        """The curve to draw for `table`, which holds the estimates of one policy or the contrast of two."""
        metadata = data.metadata
        unreliable = np.any([unreliable_times(data, name, subgroup) for name in names], axis=0)
        table = table.filter(pl.col("estimate").is_not_null())
        # A step would claim that the risk stays level over the times that were left out.
        steps = metadata.is_risk and len(names) == 1 and 1 < table.height == len(data.times)
        unreliable = table["time"].is_in(data.estimated_times.filter(unreliable).implode()).to_numpy()
        return cls(table, unreliable, look(metadata, names[0], table.height), steps)

    @property
    def colour(self) -> str:
        return self.style["color"]

    @property
    def times(self) -> Floats:
        return positions(self.table["time"])

    def column(self, name: str) -> Floats:
        return self.table[name].cast(pl.Float64).to_numpy()

    def trusted(self, name: str) -> Floats:
        """A column, with NaN at the unreliable times."""
        return np.where(self.unreliable, np.nan, self.column(name))

    def path(self, values: Floats, offset: float = 0.0) -> tuple[Floats, Floats]:
        """The x and y coordinates of a line through `values`, or of their steps."""
        if not self.steps:
            return self.times + offset, values
        ends = np.append(self.times[1:], self.times[-1] + (self.times[-1] - self.times[-2]) / 2)
        return np.stack([self.times, ends], axis=1).ravel(), values.repeat(2)

    def styled(self, **changes: Any) -> dict[str, Any]:
        return self.style | changes

    def hollow(self, marker: str) -> dict[str, Any]:
        return self.styled(marker=marker, linestyle="", markersize=4.2, markerfacecolor="white")

    def line(self, axes: Axes, offset: float = 0.0, joined: bool = True) -> None:
        if joined:
            if self.unreliable.any():
                dotted = self.styled(marker="", linewidth=0.9, linestyle=":")
                axes.plot(*self.path(self.column("estimate"), offset), **dotted)
            axes.plot(*self.path(self.trusted("estimate"), offset), **self.styled(marker=""))
        axes.plot(self.times + offset, self.trusted("estimate"), **self.styled(linestyle=""))
        if self.unreliable.any():
            hollow = self.hollow(self.style["marker"] or "o")
            times, estimates = self.times[self.unreliable], self.column("estimate")[self.unreliable]
            axes.plot(times + offset, estimates, **hollow)

    def shade(self, axes: Axes, kind: str, alpha: float = 0.18) -> None:
        limits = (self.trusted(f"{kind}_{side}").clip(None, self._ceiling) for side in ("low", "high"))
        (times, low), (_, high) = map(self.path, limits)
        axes.fill_between(times, low, high, color=self.colour, alpha=alpha, linewidth=0)

    def interval(self, axes: Axes) -> None:
        """Shade the pointwise interval. A time that is unreliable, or has no neighbour to shade to, gets a whisker."""
        self.shade(axes, "conf")
        beside = np.pad(self.unreliable, 1, constant_values=True)
        self.whiskers(axes, self.unreliable | (beside[:-2] & beside[2:] & (not self.steps)))

    def band(self, axes: Axes) -> None:
        for side in ("band_low", "band_high"):
            axes.plot(*self.path(self.trusted(side)), color=self.colour, linewidth=0.7, linestyle=_DASHES)

    def whiskers(self, axes: Axes, where: Flags | None = None, offset: float = 0.0) -> None:
        """Draw intervals as vertical lines `where` flagged, or by default at evenly spaced times."""
        if where is None:
            count = self.table.height
            where = np.arange(count)[::-1] % max(-(-count // _MOST_WHISKERS), 1) == 0
        low, high = (self.column(side).clip(-1e100, self._ceiling) for side in ("conf_low", "conf_high"))
        for chosen, alpha in ((where & ~self.unreliable, 1.0), (where & self.unreliable, 0.3)):
            if chosen.any():
                times = self.times[chosen] + offset
                axes.vlines(times, low[chosen], high[chosen], color=self.colour, linewidth=1.0, alpha=alpha)

    @property
    def _ceiling(self) -> float:
        """A height beyond any axis, at which limits are cut off: a ratio on few events may have no upper limit."""
        values = self.table.select("estimate", "conf_high", "band_high").cast(pl.Float64).to_numpy()
        return 100 * float(np.abs(values[np.isfinite(values)]).max(initial=1.0))


def backdrop(curves: Iterable[Curve]) -> Callable[[Axes], object]:
    """A function that draws all the curves in grey. They are one line with gaps, since many panels each get them."""
    paths = (curve.path(curve.trusted("estimate")) for curve in curves)
    times, values = np.hstack([np.pad(path, ((0, 0), (0, 1)), constant_values=np.nan) for path in paths])
    return lambda axes: axes.plot(times, values, color="#c4c4c4", linewidth=0.8, zorder=1)


def fit_axis(panels: Sequence[tuple[Axes, Curve]], kind: str, including: float | None = None) -> None:
    """Give the panels one vertical range, which holds the reliable limits of `kind`, "conf" or "band".

    The range also holds the value `including`. An arrow marks an estimate beyond it, or an infinite upper limit.
    """
    columns = ("estimate", f"{kind}_low", f"{kind}_high")
    values = np.concatenate([curve.trusted(name) for _, curve in panels for name in columns])
    if not np.isfinite(values).any():
        values = np.concatenate([curve.column(name) for _, curve in panels for name in columns])
    values = np.append(values[np.isfinite(values)], [] if including is None else [including])
    if not len(values):
        return
    margin = 0.06 * (np.ptp(values) or abs(values[0]) or 1.0)
    low, high = values.min() - margin, values.max() + margin
    for axes, curve in panels:
        axes.set_ylim(low, high)
        estimates, unlimited = curve.column("estimate"), np.isposinf(curve.trusted("conf_high"))
        below, above = estimates < low, (estimates > high) | unlimited
        for edge, marker, beyond in ((low, "v", below), (high, "^", above)):
            if beyond.any():
                axes.plot(curve.times[beyond], [edge] * beyond.sum(), clip_on=False, **curve.hollow(marker))


def key(style: dict[str, Any]) -> Artist:
    """A legend handle with this line style."""
    return Line2D([], [], **style)


def limit_keys(level: float, interval: str, band: str | None) -> list[tuple[Artist, str]]:
    """Legend entries for the interval and the band, each drawn as "shade", "dashes" or "whiskers"."""
    ways = {
        "shade": Patch(color=INK, alpha=0.16, linewidth=0),
        "dashes": Line2D([], [], color=INK, linewidth=0.7, linestyle=_DASHES),
        "whiskers": Line2D([], [], color=INK, marker="|", markersize=9, linestyle=""),
    }
    keys = [(ways[interval], f"{100 * level:g}% interval")]
    return keys if band is None else [*keys, (ways[band], f"{100 * level:g}% whole-curve band")]


def unreliable_key(curves: Sequence[Curve]) -> list[tuple[Artist, str]]:
    style = {"color": GREY, "marker": "o", "markersize": 4.2, "markerfacecolor": "white", "linestyle": ":"}
    return [(key(style), "unreliable weights")] * any(curve.unreliable.any() for curve in curves)
