"""A small default fit as a whole process, with numba's cache empty and then full."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import lagcurve as lc
from bench.generators.panels import ROLES
from bench.harness.measure import print_table, timed

ROUNDS = 15
PROGRAM = f"""
import sys
import lagcurve as lc
panel = lc.Panel(sys.argv[1], **{ROLES}, baseline=["w1", "w2", "w3"], covariates=["l1", "l2", "l3", "l4"])
lc.estimate(panel, lc.static(1), engine=lc.Local(threads=int(sys.argv[2]))).curves()
"""


def empty_and_full(path, threads):
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-W", "ignore", "-c", PROGRAM, path, str(threads)]
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        return [timed(lambda: subprocess.run(command, env=environment, check=True))[0] for _ in range(2)]


if __name__ == "__main__":
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        lc.datasets.benchmark(2_000, 6).data.write_parquet(path := Path(folder) / "panel.parquet")
        for threads in (2, 1):
            rounds = [empty_and_full(path, threads) for _ in range(ROUNDS)]
            empty, full = map(statistics.median, zip(*rounds, strict=True))
            rows.append(
                {
                    "threads": threads,
                    "empty (s)": f"{empty:.1f}",
                    "full (s)": f"{full:.1f}",
                    "ratio": f"{empty / full:.2f}",
                }
            )
    print_table(f"2,000 × 6, medians of {ROUNDS} rounds", rows)
