"""Five folds of trees on two Dask workers: a task for each fold, as lagcurve does it, against `lightgbm.dask`.

LightGBM's own workers listen on every interface, so run this where loopback is the only one:
    unshare -rn sh -c 'ip link set lo up && python bench/cluster_trees.py'
"""

import socket
import warnings

import dask.array
import lightgbm
from distributed import Client, LocalCluster, wait
from measure import print_table, timed

import lagcurve as lc

PARAMETERS = {
    "n_estimators": 60,
    "num_leaves": 24,
    "max_bin": 63,
    "n_jobs": 1,
    "force_col_wise": True,
    "verbosity": -1,
}
FOLDS = 5


def train(x, y):
    return lightgbm.LGBMRegressor(**PARAMETERS).fit(x, y)


def compare(client, units):
    data = lc.datasets.benchmark(units, 10).data.sample(fraction=1 - 1 / FOLDS, seed=0)
    x, y = data.drop("id", "y").to_numpy().astype("float32"), data["y"].to_numpy().astype("float32")
    whole = client.scatter([x, y], broadcast=True)
    half = len(y) // 2
    parts = [
        dask.array.concatenate(
            [
                dask.array.from_delayed(
                    dask.delayed(client.scatter(rows, workers=[worker])), rows.shape, rows.dtype
                )
                for rows, worker in zip((values[:half], values[half:]), client.nthreads(), strict=True)
            ]
        )
        for values in (x, y)
    ]
    tasks, _ = timed(lambda: wait([client.submit(train, *whole, pure=False) for _ in range(FOLDS)]))
    across, _ = timed(
        lambda: [lightgbm.DaskLGBMRegressor(client=client, **PARAMETERS).fit(*parts) for _ in range(FOLDS)]
    )
    return {
        "rows": f"{10 * units:,}",
        "a task for each fold (s)": f"{tasks:.1f}",
        "lightgbm.dask (s)": f"{across:.1f}",
    }


if __name__ == "__main__":
    if [name for _, name in socket.if_nameindex() if not name.startswith(("lo", "sit", "tunl", "ip6tnl"))]:
        raise SystemExit(__doc__)
    warnings.simplefilter("ignore")
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        client = Client(cluster)
        compare(client, 500)
        print_table("60 rounds, five folds", [compare(client, units) for units in (10_000, 100_000)])
        client.close()
