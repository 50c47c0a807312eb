"""Today's time over the first release's. The two take turns, each in a fresh process, on the same data."""

import argparse
import statistics
import warnings

import cohorts
import release
from measure import in_fresh_process, print_table, serve, timed

import lagcurve as lc


def benchmark(units, times):
    simulation = lc.datasets.benchmark(units, times)
    return simulation.panel, simulation.policy


WORKS = {
    "benchmark-5000": (benchmark, 5_000, 12),
    "benchmark-50000": (benchmark, 50_000, 12),
    "sticky": (cohorts.sticky, 20_000, 60),
    "decided-once": (cohorts.decided_once, 2_000, 120),
}
FEW_TIMES = [12, 24, 36, 48, 60]


def measurement(work, learner, threads, released=False, **options):
    """A small panel pays for imports and compiled kernels."""
    warnings.simplefilter("ignore")
    assert released == release.is_running()
    generator, *size = WORKS[work]

    def curves(panel, policies, **options):
        engine = lc.Local(threads=threads)
        return lc.estimate(panel, policies, learner=learner, engine=engine, **options).curves()

    curves(*generator(4000, 8), **{"times": [3, 7]} if options.get("times") else {})
    given = generator(*size)
    return {"seconds": timed(lambda: curves(*given, **options))[0]}


def _medians(pairs, names):
    gains = [slow["seconds"] / fast["seconds"] for slow, fast in pairs]
    seconds = (statistics.median(run["seconds"] for run in runs) for runs in zip(*pairs, strict=True))
    return {f"{name} (s)": f"{each:.2f}" for name, each in zip(names, seconds, strict=True)} | {
        "faster": f"{statistics.median(gains):.1f}×",
        "range": f"{min(gains):.1f} to {max(gains):.1f}",
    }


def compare(rounds, **request):
    pairs = []
    for _ in range(rounds):
        with release.released_code():
            old = in_fresh_process(__file__, **request, released=True)
        pairs.append((old, in_fresh_process(__file__, **request)))
    return request | _medians(pairs, ("release", "now"))


def compare_few_times(rounds, **request):
    pairs = [
        [in_fresh_process(__file__, **request, times=times) for times in (None, FEW_TIMES)]
        for _ in range(rounds)
    ]
    return request | _medians(pairs, ("all 60 times", "5 times"))


if __name__ == "__main__":
    serve(measurement)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("works", nargs="*", help=f"any of {', '.join(WORKS)}; all by default")
    parser.add_argument("--learners", nargs="+", default=["auto", "linear"])
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    rows = [
        compare(arguments.rounds, work=work, learner=learner, threads=arguments.threads)
        for work in arguments.works or WORKS
        for learner in arguments.learners
    ]
    print_table(f"Medians of {arguments.rounds} rounds", rows)
    if "sticky" in (arguments.works or WORKS):
        rows = [
            compare_few_times(arguments.rounds, work="sticky", learner=learner, threads=arguments.threads)
            for learner in arguments.learners
        ]
        print_table(f"times={FEW_TIMES}", rows)
