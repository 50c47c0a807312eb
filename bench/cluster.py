"""A Dask cluster on 127.0.0.1 against lc.Local, and what it sends over the network."""

import argparse
import pickle
import tempfile
import warnings
from contextlib import ExitStack
from pathlib import Path

import panels
from measure import in_fresh_process, print_table, serve, timed

import lagcurve as lc


def count_traffic():
    """Count the reductions, and the bytes of the largest result of a task."""
    from lagcurve.engine.cluster import Cluster

    traffic, original = {"reductions": 0, "largest": 0, "bytes": 0, "tasks": 0}, Cluster.map

    def counted(self, function, items):
        traffic["reductions"] += 1
        for result in original(self, function, items):
            size = len(pickle.dumps(result))
            traffic.update(
                largest=max(traffic["largest"], size),
                bytes=traffic["bytes"] + size,
                tasks=traffic["tasks"] + 1,
            )
            yield result

    Cluster.map = counted
    return traffic


def measurement(path, tiny, workers):
    from distributed import Client, LocalCluster

    warnings.simplefilter("ignore")
    with ExitStack() as stack:
        workdir = stack.enter_context(tempfile.TemporaryDirectory())
        engine = lc.Local("4GB", threads=2)
        if workers:
            private = {
                "host": "127.0.0.1",
                "dashboard_address": None,
                "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
            }
            # Polars would otherwise give a worker's one task both cores.
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit="2GB",
                env={"POLARS_MAX_THREADS": "1"},
                **private,
            )
            engine = lc.Dask(stack.enter_context(Client(stack.enter_context(cluster))), workdir=workdir)

        def curve(files):
            return lc.estimate(
                panels.open_panel(files), lc.static(1), learner="linear", engine=engine
            ).curves()

        curve(tiny)
        traffic = count_traffic()
        seconds, result = timed(lambda: curve(path))
    return {"seconds": seconds, "estimates": result["estimate"].to_list(), **traffic}


def main(folder, units):
    tiny, small, large = (
        panels.write_benchmark(folder / str(size), size, 10) for size in (20_000, units // 10, units)
    )
    rows, local = [], None
    for path, size, workers in (
        (large, units, 0),
        (large, units, 2),
        (large, units, 1),
        (small, units // 10, 2),
    ):
        result = in_fresh_process(__file__, path=path, tiny=tiny, workers=workers)
        local = local or result["estimates"]
        gap = max(abs(ours - theirs) for ours, theirs in zip(result["estimates"], local, strict=True))
        rows.append(
            {
                "rows": f"{10 * size:,}",
                "engine": f"Dask, {workers} × 1 thread" if workers else "Local, 2 threads",
            }
            | {"seconds": f"{result['seconds']:.1f}", "client's peak (GB)": f"{result['own peak'] / 1e9:.2f}"}
            | {"gap to Local": f"{gap:.0e}" if workers and size == units else "–"}
            | {"reductions": result["reductions"], "tasks": result["tasks"]}
            | {
                "returned (MB)": f"{result['bytes'] / 1e6:.0f}",
                "largest result (MB)": f"{result['largest'] / 1e6:.1f}",
            }
        )
    print_table('Always treat, "linear", 10 times', rows)


if __name__ == "__main__":
    serve(measurement)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=2_000_000)
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), parser.parse_args().units)
