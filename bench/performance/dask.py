"""A Dask cluster on 127.0.0.1 against lc.Local, and what it sends over the network."""

import argparse
import pickle
import tempfile
import warnings
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import psutil

import lagcurve as lc
from bench.generators import panels
from bench.harness.measure import in_fresh_process, print_table, serve, timed


def count_traffic():
    """Count the reductions, and the bytes of the largest result of a task."""
    from lagcurve.engine.dask.executor import Cluster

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


def busy_seconds():
    times = psutil.cpu_times()
    return times.user + times.system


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
        before = busy_seconds()
        seconds, result = timed(lambda: curve(path))
        cores = (busy_seconds() - before) / seconds
    return {"seconds": seconds, "cores": cores, "estimates": result["estimate"].to_list(), **traffic}


def main(folder, units, rounds):
    paths = {
        size: panels.write_benchmark(folder / str(size), size, 10) for size in {20_000, units // 10, units}
    }
    runs = {(units, 0): [], (units, 2): [], (units, 1): [], (units // 10, 2): []}
    # The engines take turns, so that a drift in the machine's speed falls on all alike.
    for _ in range(rounds):
        for (size, workers), results in runs.items():
            results.append(in_fresh_process(path=paths[size], tiny=paths[20_000], workers=workers))
    rows = []
    for (size, workers), results in runs.items():
        first = results[0]
        gap = max(
            abs(ours - local)
            for ours, local in zip(first["estimates"], runs[units, 0][0]["estimates"], strict=True)
        )
        rows.append(
            {
                "rows": f"{10 * size:,}",
                "engine": f"Dask, {workers} × 1 thread" if workers else "Local, 2 threads",
                "seconds": ", ".join(f"{result['seconds']:.1f}" for result in results),
                "cores busy": f"{median(result['cores'] for result in results):.2f}",
                "client's peak (GB)": f"{max(result['own peak'] for result in results) / 1e9:.2f}",
                "gap to Local": f"{gap:.0e}" if workers and size == units else "–",
                "reductions": first["reductions"],
                "tasks": first["tasks"],
                "returned (MB)": f"{first['bytes'] / 1e6:.0f}",
                "largest result (MB)": f"{first['largest'] / 1e6:.1f}",
            }
        )
    print_table('Always treat, "linear", 10 times', rows)
    for workers, name in ((0, "Local"), (1, "one worker")):
        pairs = zip(runs[units, 2], runs[units, workers], strict=True)
        ratios = [two["seconds"] / other["seconds"] for two, other in pairs]
        print(
            f"Two workers over {name}: median {median(ratios):.2f}, from {min(ratios):.2f} to {max(ratios):.2f}"
        )


if __name__ == "__main__":
    serve(measurement)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=2_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), **vars(parser.parse_args()))
