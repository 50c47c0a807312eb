"""Run one measurement in a fresh process, and watch its memory."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil


def own_command():
    """The command that starts the running script again, without its arguments."""
    return [sys.executable, "-m", sys.modules["__main__"].__spec__.name]


def in_fresh_process(**request):
    """Have a new process of the running script `serve` the request. Adds its process tree's peak resident memory."""
    with tempfile.TemporaryFile("w+") as output:
        child = subprocess.Popen([*own_command(), "--child", json.dumps(request)], stdout=output)
        watched, peak = psutil.Process(child.pid), 0
        while child.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(each.memory_info().rss for each in (watched, *watched.children(True))))
            time.sleep(0.2)
        if child.returncode:
            raise SystemExit(f"{request} failed")
        output.seek(0)
        answer = json.loads(output.read().splitlines()[-1])
    return answer | {"peak": max(peak, answer["own peak"])}


def own_peak():
    """This process's peak resident bytes, from the kernel, which unlike sampling misses nothing. Linux only."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return sum(1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


def serve(measurement):
    """If `in_fresh_process` started this process, print the result of `measurement` for its request, and exit."""
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(measurement(**json.loads(sys.argv[2])) | {"own peak": own_peak()}))
        raise SystemExit


def timed(work):
    """The seconds that `work()` takes by the clock, and its result."""
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def print_table(title, rows):
    """Print dicts with the same keys as a Markdown table."""
    print(f"\n{title}\n")
    for cells in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def run_parts(parts, description):
    """Print the table of each part that the command line names. A part takes a new folder and a number of people."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--people", type=int, default=2_000_000, help="the largest size")
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        with tempfile.TemporaryDirectory() as temporary:
            print_table(name, list(parts[name](Path(temporary), arguments.people)))
