"""How often summaries of the past join on Markov data, and how often the Markov check asks for another lag."""

import warnings
from functools import partial

import lagcurve as lc
from bench.generators import designs, panels
from bench.harness.measure import print_table

REPLICATES, SCREENS = 40, 100
MARKOV = {
    "long follow-up, 3,000 × 16": lc.datasets.long_follow_up,
    "the same, 1,000 × 48 with dropout": partial(lc.datasets.long_follow_up, 1000, 48, dropout=0.05),
    "Study 1, α = 0.8, 500 units": partial(lc.datasets.sporadic_missingness, n=500, alpha=0.8),
    "Study 2, α = 3, 1,000 units": partial(lc.datasets.strong_confounding, n=1000, alpha=3),
    "nonlinear, 5,000 units": partial(lc.datasets.nonlinear, n=5000),
    "benchmark, 5,000 × 12": lc.datasets.benchmark,
    "a continuous dose, 1,000 × 3": partial(designs.continuous_shift, 1000),
}


def screened(name):
    fits = (
        lc.estimate(MARKOV[name](seed=seed).panel, lc.natural(), learner="linear", method="gcomp")
        for seed in range(SCREENS)
    )
    texts = [str(fit) for fit in fits]
    return {
        "data": name,
        "a summary joins": sum("summaries=" in text for text in texts),
        "warns of a lag": sum("Raise lags" in " ".join(text.split()) for text in texts),
    }


def asks_for_more(memory, lags, seed):
    data = lc.datasets.long_follow_up(3000, 6, memory=memory, seed=seed).data
    panel = lc.Panel(data, **panels.ROLES, baseline="w", covariates="l", lags=lags)
    return (
        lc.estimate(panel, lc.natural(), learner="linear", check_markov=True)
        .markov_check()["more_lags"]
        .any()
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", lc.LagcurveWarning)
    print_table(f"Of {SCREENS} data sets", [screened(name) for name in MARKOV])
    rows = [
        {
            "memory": memory,
            "lags": lags,
            "asks": sum(asks_for_more(memory, lags, seed) for seed in range(REPLICATES)),
        }
        for memory, lags in ((0, 1), (1, 1), (1, 2), (1, 3))
    ]
    print_table(f"Of {REPLICATES} replicates", rows)
