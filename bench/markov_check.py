"""How often the Markov check asks for another lag, when one is needed and when not."""

import warnings

import panels
from measure import print_table

import lagcurve as lc

REPLICATES = 40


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
    rows = [
        {
            "memory": memory,
            "lags": lags,
            "asks": sum(asks_for_more(memory, lags, seed) for seed in range(REPLICATES)),
        }
        for memory, lags in ((0, 1), (1, 1), (1, 2), (1, 3))
    ]
    print_table(f"Of {REPLICATES} replicates", rows)
