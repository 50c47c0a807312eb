"""How time and memory grow with a table's width; and 20,000 codes beyond memory, beside scikit-learn."""

import time
import warnings

import numpy as np
import polars as pl

import lagcurve as lc
from bench.generators.coded_panels import MANY, POLICIES, ROLES, World, indicators, with_levels
from bench.harness.measure import in_fresh_process, run_parts, serve, timed

UNITS, TIMES = 3_000, 4
_PEOPLE, _PERIODS, _IN_A_FILE = 200_000, 12, 20_000


def _panel(form, width, units=UNITS):
    if form == "levels":
        return with_levels(units, TIMES, width)[0]
    world = World(width, min(20, width // 2), per_row=width / 50)
    rows = world.rows(units, TIMES)
    if form == "0/1 columns":
        return world.panel(rows, "columns")
    ones, rng = indicators(rows, width).tocsc(), np.random.default_rng(0)
    numbers = {
        f"x{code}": ones[:, [code]].toarray()[:, 0] + 0.1 * rng.standard_normal(rows.height)
        for code in range(width)
    }
    return lc.Panel(
        rows.drop("dx").with_columns(**numbers), **ROLES, baseline="age", covariates=["lab", *numbers]
    )


def _wide_fit(form, width, learner):
    lc.estimate(World().panel(World().rows(300, TIMES), "list"), POLICIES, learner=learner)
    panel = _panel(form, width)
    seconds, fit = timed(lambda: lc.estimate(panel, POLICIES, learner=learner))
    return {"seconds": seconds, "error": fit.contrast("always", reference="never")["std_error"][-1]}


def growth(folder, people):
    for form in ("0/1 columns", "numbers", "levels"):
        for learner in ("linear", "auto"):
            widths = (100, 1_000, 10_000)[: 3 if (form, learner) == ("0/1 columns", "linear") else 2]
            runs = [in_fresh_process(work="wide", form=form, width=each, learner=learner) for each in widths]
            for width, run, narrower in zip(widths, runs, [None, *runs], strict=False):
                yield {
                    "table": f"{width:,} {form}",
                    "learner": learner,
                    "seconds": f"{run['seconds']:.2f}",
                    "peak (GB)": f"{run['peak'] / 1e9:.2f}",
                    "time grows": f"{run['seconds'] / narrower['seconds']:.1f}×" if narrower else "",
                    "memory grows": f"{run['peak'] / narrower['peak']:.1f}×" if narrower else "",
                    "standard error": f"{run['error']:.2f}",
                }


def _write_files(folder, people):
    for number, first in enumerate(range(0, people, _IN_A_FILE)):
        rows = MANY.rows(min(_IN_A_FILE, people - first), _PERIODS, seed=number)
        as_text = pl.col("dx").list.eval("D" + pl.element().cast(pl.String))
        rows.with_columns(pl.col("id") + first, as_text).write_parquet(
            f"{folder}/{number}.parquet", row_group_size=20_000
        )
    return {}


def _coded_fit(folder, learner):
    def fitted():
        panel = lc.Panel(folder, **ROLES, baseline="age", covariates=["lab", "dx"])
        fit = lc.estimate(panel, POLICIES, learner=learner, engine=lc.Local("2GB"))
        return fit.contrast("always", reference="never")

    seconds, found = timed(fitted)
    errors = (found["estimate"].to_numpy() - MANY.truth(_PERIODS)) / found["std_error"].to_numpy()
    return {"seconds": seconds, "error": float(np.abs(errors).max())}


def _scikit_fit(folder):
    """The treatment alone, on the current codes alone, by the quickest of its solvers. Reading is not timed."""
    from scipy import sparse
    from sklearn.linear_model import LogisticRegressionCV

    rows = pl.read_parquet(folder).sort("id", "time")
    rows = rows.with_columns(pl.col("dx").list.eval(pl.element().str.slice(1).cast(pl.Int32)))
    dense = rows.select("age", "lab", pl.col("a").shift().over("id").fill_null(0)).to_numpy()
    x = sparse.hstack([indicators(rows, MANY.codes), sparse.csr_array(dense)], format="csr")
    started = time.perf_counter()
    LogisticRegressionCV(cv=5, scoring="neg_log_loss", n_jobs=2).fit(x, rows["a"].to_numpy())
    return {"seconds": time.perf_counter() - started}


def codes(folder, people):
    in_fresh_process(work="write", folder=str(folder), people=min(people, _PEOPLE))
    runs = {
        f'"{each}"': in_fresh_process(work="coded", folder=str(folder), learner=each)
        for each in ("linear", "auto")
    }
    runs["scikit-learn"] = in_fresh_process(work="scikit", folder=str(folder))
    for tool, run in runs.items():
        error = f"{run['error']:.1f}" if "error" in run else ""
        yield {
            "tool": tool,
            "seconds": f"{run['seconds']:.0f}",
            "peak (GB)": f"{run['peak'] / 1e9:.2f}",
            "error": error,
        }


def measurement(work, **request):
    warnings.simplefilter("ignore")
    return {"wide": _wide_fit, "write": _write_files, "coded": _coded_fit, "scikit": _scikit_fit}[work](
        **request
    )


if __name__ == "__main__":
    serve(measurement)
    run_parts({"growth": growth, "codes": codes}, __doc__)
