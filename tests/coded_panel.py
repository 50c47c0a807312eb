"""A panel confounded by a few of many codes, with a known effect."""

import numpy as np
import polars as pl
from scipy.special import expit

import lagcurve as lc

ARMS = {"always": lc.static(1), "never": lc.static(0)}
EFFECT, CONFOUNDERS = -0.5, range(8)


def coded(units=1_500, times=3, codes=150, seed=0):
    """The codes are the list `dx`, and again the 0/1 columns `c0`, `c1` and so on."""
    rng, periods = np.random.default_rng(seed), []
    held = rng.random((units, codes)) < 0.06
    for time in range(1, times + 1):
        held = np.where(rng.random(held.shape) < 0.7, held, rng.random(held.shape) < 0.06)
        lab, risk = rng.standard_normal(units), held[:, CONFOUNDERS].sum(axis=1)
        a = 1 * (rng.random(units) < expit(-0.4 + 0.3 * lab + 0.9 * risk))
        y = EFFECT * a + 0.4 * lab + risk + rng.standard_normal(units)
        lists = pl.Series(
            [[f"D{code}" for code in np.flatnonzero(row)] for row in held], dtype=pl.List(pl.String)
        )
        columns = {f"c{code}": held[:, code] for code in range(codes)}
        periods.append(
            pl.DataFrame(
                {"id": range(units), "time": time, "lab": lab, "a": a, "y": y, "dx": lists} | columns
            )
        )
    return pl.concat(periods)


def effect(fit):
    return fit.contrast("always", "never")
