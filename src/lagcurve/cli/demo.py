"""`lagcurve demo`: the paper's application, the union wage premium."""

import time
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

import lagcurve as lc

YEARS = range(1980, 1988)
_INDUSTRIES = ["agric", "min", "construc", "trad", "tra", "fin", "bus", "per", "ent", "manuf", "pro", "pub"]
_PLACES = ["nrtheast", "nrthcen", "south", "rur"]
_OCCUPATIONS = [f"occ{number}" for number in range(1, 10)]
_COVARIATES = [*_OCCUPATIONS, *_INDUSTRIES, "married", "exper", "poorhlth", *_PLACES]


def union_fit(**options: Any) -> "lc.Fit":
    """Estimate mean wages under the natural course, and for each year had everyone been in a union in that year."""
    panel = lc.Panel(
        lc.datasets.wagepan(),
        id="nr",
        time="year",
        treatment="union",
        outcome="wage",
        outcome_timing="after",
        baseline=["educ", "black", "hisp"],
        covariates=_COVARIATES,
    )
    policies = {f"union in {year}": lc.static(1).at(year) for year in YEARS}
    return lc.estimate(panel, {"natural": lc.natural(), **policies}, **options)


def demo(*, out: Path = Path("lagcurve-demo")) -> None:
    """Estimate the union wage premium on the wagepan data, and write a table and a figure.

    Args:
        out: The folder to write to.
    """
    from lagcurve.results.saving.atomic_write import replacing
    from lagcurve.results.text import table_text

    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise lc.LagcurveError(
            f"Cannot create the folder {out} ({error.strerror}). Choose another --out."
        ) from error
    started = time.perf_counter()
    fit = union_fit()
    contrasts = pl.concat(fit.contrast(name, "natural") for name in fit.policies[1:])
    seconds = time.perf_counter() - started

    same_year = contrasts.filter(pl.col("policy") == pl.format("union in {}", "time"))
    print("Union wage premium: the change in the mean hourly wage, in dollars, had all 545 men")
    print("been in a union in that year only. With 95% intervals.\n")
    print(table_text(same_year.select("time", "estimate", "std_error", "conf_low", "conf_high", "p_value")))
    figure = fit.plot_contrast("natural")
    for axes in figure.axes:
        if label := axes.get_ylabel():
            axes.set_ylabel("premium ($)" if label == "difference" else "mean hourly wage ($)")
    for name, write in (
        ("premiums.csv", contrasts.write_csv),
        ("curves.csv", fit.curves().write_csv),
        ("premiums.png", partial(figure.savefig, dpi=200)),
        ("premiums.pdf", figure.savefig),
    ):
        with replacing(out / name) as file:
            write(file)
    print(
        f"\nEstimated in {seconds:.0f} s. Wrote premiums.csv, curves.csv, premiums.png and premiums.pdf to {out}"
    )
