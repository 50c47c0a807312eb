"""`make demo` in a fresh clone of the last commit, without pip's cache."""

import argparse
import os
import resource
import subprocess
import tempfile
from pathlib import Path

from bench.harness.measure import print_table, timed
from bench.harness.paths import ROOT


def processor_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def first_run():
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    with tempfile.TemporaryDirectory() as clone:

        def run(*command):
            quiet = {"stdout": subprocess.DEVNULL, "check": True}
            subprocess.run(command, cwd=clone, env=environment | {"PIP_NO_CACHE_DIR": "1"}, **quiet)

        run("git", "clone", "--quiet", ROOT, ".")
        before = processor_seconds()
        seconds, _ = timed(lambda: run("make", "demo"))
        assert (Path(clone) / "lagcurve-demo" / "premiums.png").exists()
        return seconds, processor_seconds() - before


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=1)
    rounds = [first_run() for _ in range(parser.parse_args().rounds)]
    rows = [
        {"by the clock (s)": f"{clock:.0f}", "processor (s)": f"{processor:.0f}"}
        for clock, processor in rounds
    ]
    print_table("make demo in a fresh clone", rows)
