"""Simulation studies of error and coverage. Replicates are kept in bench/results, and reused while they hold."""

import argparse
from dataclasses import replace

import numpy as np
from sklearn.dummy import DummyRegressor

from bench.generators import designs, panels
from bench.generators.tuning import tuning
from bench.harness.measure import print_table
from bench.harness.replicates import Cell, Summary, plus_minus, run
from lagcurve import Panel, datasets

SIZES = (500, 1000, 2500, 5000)
FIRST, SECOND = datasets.sporadic_missingness, datasets.strong_confounding
# From Tables 1 and 2 of Susmann, Williams, Liu, Young and Díaz, by generator and alpha, for each size.
PAPER = {
    FIRST: {0: (1.43, 0.98, 0.64, 0.46), 0.5: (2.39, 1.65, 1.04, 0.72), 0.8: (4.84, 3.18, 1.93, 1.23)},
    SECOND: {0: (2.22, 1.61, 1.00, 0.64), 1.5: (4.17, 5.03, 6.44, 3.54), 3: (4.25, 5.34, 4.12, 2.52)},
}
PAPER_WITHOUT = {
    FIRST: {0.8: (5.90, 4.08, 2.24, 1.33)},
    SECOND: {3: (6.30, 9.53, 10.14, 5.02)},
}
"""The paper's errors for its unpooled benchmark in the first study, and without the isotonic step in the second."""
BOUND = {
    FIRST: {0: (1.36, 0.96, 0.61, 0.43), 0.5: (2.17, 1.53, 0.97, 0.69), 0.8: (3.66, 2.59, 1.64, 1.16)},
    SECOND: {0: (2.07, 1.46, 0.93, 0.65)},
}
HARDEST = ((FIRST, 0.8, 500), (SECOND, 3, 1000))


def published(table, cell):
    values = table[cell.generator].get(cell.arguments["alpha"])
    return values and values[SIZES.index(cell.arguments["n"])]


def coverage_columns(summary):
    return {
        "coverage": plus_minus(summary.coverage),
        "band": plus_minus(summary.band_coverage),
        "SE / spread": f"{summary.error_ratio:.2f}",
    }


def paper_cells(replicates):
    return [
        Cell(generator, {"alpha": alpha, "n": n}, replicates or 200)
        for generator, alphas in PAPER.items()
        for alpha in alphas
        for n in SIZES
    ]


def hardest_cells(replicates):
    return [Cell(generator, {"alpha": alpha, "n": n}, replicates or 200) for generator, alpha, n in HARDEST]


def paper_tables(cells):
    for generator in PAPER:
        rows = []
        for cell in (cell for cell in cells if cell.generator is generator):
            summary = Summary(cell)
            rows.append(
                {
                    "α": cell.arguments["alpha"],
                    "n": cell.arguments["n"],
                    "paper": f"{published(PAPER, cell):.2f}",
                }
                | {"bound": published(BOUND, cell) or "–"}
                | {"error": plus_minus(summary.error, 2)}
                | {"median error": f"{100 * np.median(summary.errors, axis=0).mean():z.2f}"}
                | {"RMSE": f"{100 * summary.rmse.mean():.2f}", "width": f"{100 * summary.widths.mean():.1f}"}
                | coverage_columns(summary)
            )
        print_table(f"{generator.__name__}, {summary.replicates} replicates", rows)


def reproduction_cells(replicates):
    """Cells with the paper's learner, and almost no floor on probabilities, since the paper mentions none.

    Each pooled cell is followed by an unpooled and an unconstrained one, on the same data sets.
    """
    options = {"learner": "lightgbm", "min_probability": 0.001}
    variants = ({}, {"pool": False, "constrain": False}, {"constrain": False})
    return [
        Cell(generator, {"alpha": alpha, "n": n}, replicates or count, options | variant)
        for generator, alpha in ((FIRST, 0.8), (SECOND, 3))
        for n, count in ((500, 120), (2500, 60))
        for variant in variants
    ]


def reproduction_tables(cells):
    rows = []
    for start in range(0, len(cells), 3):
        cell, (pooled, unpooled, free) = cells[start], map(Summary, cells[start : start + 3])
        without = "unpooled" if cell.generator is FIRST else "unconstrained"
        rows.append(
            {
                "study": 1 + (cell.generator is SECOND),
                "α": cell.arguments["alpha"],
                "n": cell.arguments["n"],
                "replicates": pooled.replicates,
                "pooled": plus_minus(pooled.error, 2),
                "unpooled adds": plus_minus(unpooled.error_beyond(pooled), 2),
                "unconstrained adds": plus_minus(free.error_beyond(pooled), 2),
                "time, pooled / unpooled": f"{pooled.seconds / unpooled.seconds:.2f}",
                "paper": f"{published(PAPER, cell):.2f}; {without} adds "
                f"{published(PAPER_WITHOUT, cell) - published(PAPER, cell):.2f}",
            }
        )
    print_table("Error with the paper's learner", rows)


def nonlinear_cells(replicates):
    return [
        Cell(datasets.nonlinear, {"n": n}, replicates or count, options)
        for n, count in ((1000, 200), (10_000, 100), (100_000, 25))
        for options in ({}, {"learner": "linear"})
    ]


def general_tables(cells):
    rows = []
    for cell in cells:
        summary = Summary(cell)
        settings = (
            {"study": cell.generator.__name__}
            | cell.arguments
            | {"learner": cell.options.get("learner", "auto")}
        )
        rows.append(
            settings
            | {
                "replicates": summary.replicates,
                "bias": f"{summary.errors.mean():z.4f}",
                "RMSE": f"{summary.rmse.mean():.4f}",
            }
            | coverage_columns(summary)
        )
    print_table("Bias and RMSE are averaged over times", rows)


def design_cells(replicates):
    generators = (designs.continuous_shift, designs.competing_risks, designs.clusters)
    return [Cell(generator, {"n": 1000}, replicates or 200) for generator in generators]


def tuning_cells(replicates):
    settings = [("doses", 0.75, 500), ("drifting", 2.5, 1000), ("fixed", 0, 500), ("fixed", 1.5, 3000)]
    settings += [("fixed", 3.5, n) for n in (500, 1000, 3000)]
    return [
        Cell(tuning, {"kind": kind, "strength": strength, "n": n}, replicates or 250)
        for kind, strength, n in settings
    ]


def long_follow_up(lags=1, summaries="auto", **arguments):
    simulated = datasets.long_follow_up(**arguments)
    history = {"baseline": "w", "covariates": "l", "lags": lags, "summaries": summaries}
    return replace(simulated, panel=Panel(simulated.data, **panels.ROLES, **history))


def long_cells(replicates):
    marginal = Cell(
        long_follow_up, {"times": 16}, replicates or 200, {"learner": "linear", "weighting": "marginal"}
    )
    delayed = {"times": 6, "memory": 1.0}
    useless = {"outcome": DummyRegressor(), "treatment": "linear", "missingness": "linear"}

    def variant(count, arguments=None, **options):
        changed = {"arguments": marginal.arguments | (arguments or {}), "options": marginal.options | options}
        return replace(marginal, replicates=replicates or count, **changed)

    return [
        variant(200, weighting="product"),
        marginal,
        variant(40, learner="auto", weighting="product"),
        variant(40, learner="auto"),
        variant(40, method="tmle"),
        variant(100, {"times": 48}),
        variant(60, {"times": 48, "dropout": 0.05}),
        variant(40, learner=useless),
        variant(40, learner=useless, weighting="product", method="gcomp"),
        variant(200, delayed | {"summaries": False}),
        variant(200, delayed),
        variant(200, delayed | {"lags": 2}),
        variant(200, delayed, weighting="product"),
    ]


def long_tables(cells):
    rows = []
    for cell in cells:
        summary, options = Summary(cell), cell.options
        by_time = 100 * summary.covered.mean(axis=0)
        intervals = options.get("method") != "gcomp"
        learner = options["learner"] if isinstance(options["learner"], str) else "outcome useless"
        method = options.get("method", "sdr") + f", {options['weighting']}" * intervals
        rows.append(
            {"data": ", ".join(f"{name}={value}" for name, value in cell.arguments.items()), "method": method}
            | {"learner": learner, "replicates": summary.replicates, "RMSE at 4": f"{summary.rmse[3]:.3f}"}
            | {
                "RMSE at end": f"{summary.rmse[-1]:.3f}",
                "bias at end": f"{summary.errors[:, -1].mean():z.3f}",
            }
            | {"coverage": plus_minus(summary.coverage) if intervals else "–"}
            | {"lowest to highest": f"{by_time.min():.0f} to {by_time.max():.0f}" if intervals else "–"}
        )
    print_table("long_follow_up, n = 3000", rows)


STUDIES = {
    "paper": (paper_cells, paper_tables),
    "hardest": (hardest_cells, paper_tables),
    "reproduce": (reproduction_cells, reproduction_tables),
    "nonlinear": (nonlinear_cells, general_tables),
    "designs": (design_cells, general_tables),
    "long": (long_cells, long_tables),
    "tuning": (tuning_cells, general_tables),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument("--replicates", type=int, help="for every cell, instead of its own number")
    parser.add_argument("--workers", type=int, help="processes; by default one per core")
    parser.add_argument("--tables-only", action="store_true", help="print what is finished, and run nothing")
    arguments = parser.parse_args()
    for name in arguments.studies:
        make_cells, print_tables = STUDIES[name]
        cells = make_cells(arguments.replicates)
        if not arguments.tables_only:
            run(cells, arguments.workers)
        print_tables(cells)
