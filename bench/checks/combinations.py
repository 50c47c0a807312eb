"""The long run of tests/estimators/test_combinations.py: random studies that use all the options together.

    python -m bench.checks.combinations                      seeds 0 to 1,999 on every core
    python -m bench.checks.combinations 500 600 --processes 2
    python -m bench.checks.combinations --show 517           one study, with its traceback

It resumes where it stopped, for as long as the library, the checks and the table of refusals stay the same.
"""

import argparse
import hashlib
import json
import multiprocessing
import os
import sys
import time
from collections import Counter
from pathlib import Path

from bench.harness.paths import RESULTS, ROOT

sys.path.insert(0, str(ROOT / "tests"))

from random_studies import refusals
from random_studies.invariants import check
from random_studies.studies import Study

import lagcurve as lc


def results_file():
    """The file of results, named by a hash of the code under test so that results of other code never count."""
    folders = Path(lc.__file__).parent, ROOT / "tests" / "random_studies"
    files = [refusals.MANUAL, *(file for folder in folders for file in sorted(folder.rglob("*.py")))]
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    return RESULTS / f"combinations-{digest[:12]}.jsonl"


def finished(path, seeds):
    # A killed run may have left half a line.
    lines = path.read_text().splitlines() if path.exists() else []
    runs = [json.loads(line) for line in lines if line.endswith('"end": true}')]
    return {run["seed"]: run for run in runs if run["seed"] in seeds}


def attempt(seed):
    started = time.process_time()
    try:
        result = {"result": check(Study.draw(seed))}
    except Exception as error:
        result = {"result": "failure", "error": f"{type(error).__name__}: {error}"}
    return {"seed": seed, "seconds": time.process_time() - started, **result, "end": True}


def run(path, seeds, processes):
    path.parent.mkdir(exist_ok=True)
    os.environ.update(POLARS_MAX_THREADS="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    done = finished(path, seeds)
    with multiprocessing.get_context("spawn").Pool(processes) as pool:
        for result in pool.imap_unordered(attempt, [seed for seed in seeds if seed not in done]):
            with path.open("a") as file:
                file.write("\n" + json.dumps(result))
            if "error" in result:
                print(f"Seed {result['seed']} failed. {result['error']:.600}", file=sys.stderr, flush=True)


def report(runs):
    counts = Counter(run["result"] for run in runs.values())
    fits, failures = counts.pop("fit", 0), counts.pop("failure", 0)
    print("| result | draws |\n| --- | --- |")
    print(
        f"| fits that pass every check | {fits:,} |\n| refusals that the manual lists | {counts.total():,} |"
    )
    for words, count in counts.most_common():
        print(f"| … `{words}` | {count:,} |")
    print(f"| failures | {failures:,} |")
    seconds = sum(run["seconds"] for run in runs.values())
    print(f"\n{len(runs):,} draws, at {seconds / max(len(runs), 1):.2f} s of CPU each.")
    if failures:
        print("Failed seeds:", *sorted(seed for seed, run in runs.items() if "error" in run))
    return not failures and fits > counts.total()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("start", type=int, nargs="?", default=0, help="the first seed")
    parser.add_argument("stop", type=int, nargs="?", default=2000, help="the seed after the last")
    parser.add_argument("--processes", type=int, help="by default, one for each core")
    parser.add_argument("--show", type=int, metavar="SEED", help="print one study and check it")
    given = parser.parse_args()
    if given.show is not None:
        print(study := Study.draw(given.show), flush=True)
        print(check(study))
        return
    path, seeds = results_file(), range(given.start, given.stop)
    run(path, seeds, given.processes)
    sys.exit(0 if report(finished(path, seeds)) else 1)


if __name__ == "__main__":
    main()
