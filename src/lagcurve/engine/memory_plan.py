"""From a memory budget and the size of a job to a plan: where shards live, and how many there are."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

from lagcurve.errors import LagcurveError, warn

MB = 10**6
LIBRARY_BYTES = 420 * MB
"""The memory that Python takes with every library that a run may load, and compiled kernels."""
SMALLEST_BUDGET = 600 * MB
TRAINING_SHARE = 0.4
"""The share of the working memory that a learner gets."""
_DEFAULT_SHARE = 0.6
_STREAMING_BYTES = 500 * MB
ROWS_PER_SHARD = 320_000
_ROWS_WORTH_A_THREAD = 50_000
_LONGEST_UNIT = 1_000


@dataclass(frozen=True)
class Footprint:
    """The memory and disk space that a job needs, estimated before any row is stored."""

    rows: int
    stored_row_bytes: int
    """Bytes for each row that are kept for the whole run, in memory or on disk."""
    working_row_bytes: int
    """Bytes for each row that are held only while its shard is being worked on."""
    model_bytes: int = 0
    """Bytes that each thread needs, however small the shards are."""
    streams: bool = False
    """Whether the job reads each row only once or twice, and so gains nothing from more memory."""
    unit_rows: int = _LONGEST_UNIT
    """The number of rows that a long unit may have. A shard must have room for at least so many."""
    optional_row_bytes: int = 0
    """The part of `stored_row_bytes` for checks and further outcomes. It changes no learner's memory, and so no fit."""
    shard_rows: int = ROWS_PER_SHARD
    """The most rows of a shard. Small shards stay in the processor's cache, and large ones need fewer queries."""


@dataclass(frozen=True)
class Plan:
    """How a job is run: the number of shards, where they live, and the memory that a learner may use."""

    shards: int
    on_disk: bool
    training_bytes: int
    batch_rows: int = 1_000_000
    """How many input rows are partitioned at a time."""


def parse_bytes(memory: object) -> int:
    if isinstance(memory, int) and not isinstance(memory, bool):
        return memory
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([kmgt]i?|)b?\s*", str(memory).lower())
    if match is None:
        raise LagcurveError(f'memory={memory!r} is not a size. Write it like "2GB", "800MB" or "1.5GiB".')
    base, power = 1024 if "i" in match[2] else 1000, ("", "k", "m", "g", "t").index(match[2][:1])
    return int(float(match[1]) * base**power)


def checked_budget(memory: object) -> int:
    """The `memory` argument in bytes. It is refused if Python and its libraries would leave too little for data."""
    if (budget := parse_bytes(memory)) < SMALLEST_BUDGET:
        raise LagcurveError(
            f"memory={memory!r} is too small. The budget covers the whole process, and Python with "
            f"its libraries takes about {format_bytes(LIBRARY_BYTES)}. "
            f"Allow at least {format_bytes(SMALLEST_BUDGET)}."
        )
    return budget


def format_bytes(size: float) -> str:
    return f"{size / 10**9:.1f} GB" if size >= 10**9 else f"{size / MB:.3g} MB"


def working_bytes(budget: int | None) -> int:
    """The bytes of the budget that are left for data once the process's other contents are counted."""
    import psutil

    resident = int(psutil.Process().memory_info().rss)
    least = SMALLEST_BUDGET - LIBRARY_BYTES
    if budget is None:
        free = min(int(psutil.virtual_memory().available), container_headroom())
        return max(int(_DEFAULT_SHARE * free) - max(LIBRARY_BYTES - resident, 0), least)
    if resident + least > budget and resident > LIBRARY_BYTES:
        warn(
            f"This process already holds {format_bytes(resident)}, so it cannot stay within "
            f"memory={format_bytes(budget)}; lagcurve will add at most "
            f"{format_bytes(budget - LIBRARY_BYTES)}. Pass the data as a path, or raise the budget."
        )
        return budget - LIBRARY_BYTES
    # Coarse steps keep the plan, and so any training sample, the same from run to run.
    beyond_libraries = math.ceil(max(resident - LIBRARY_BYTES, 0) / (100 * MB)) * 100 * MB
    return max(budget - LIBRARY_BYTES - beyond_libraries, least)


def container_headroom(root: Path = Path("/sys/fs/cgroup"), own: Path = Path("/proc/self/cgroup")) -> int:
    """Bytes left under the tightest control-group limit on this process, version 1 or 2."""
    headroom = 2**62
    for line in _read(own).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers == "":
            top, files = root, ("memory.max", "memory.current", "inactive_file")
        elif "memory" in controllers.split(","):
            top = root / "memory"
            files = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")
        else:
            continue
        inner = Path(group.lstrip("/"))
        for folder in (top / part for part in (inner, *inner.parents)):
            limit, used = _read(folder / files[0]), _read(folder / files[1])
            if limit.isdigit() and used.isdigit():
                cached = re.search(rf"^{files[2]} (\d+)", _read(folder / "memory.stat"), re.MULTILINE)
                headroom = min(headroom, int(limit) - int(used) + (int(cached[1]) if cached else 0))
    return headroom


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def make_plan(footprint: Footprint, working: int, threads: int, force_disk: bool, machines: int = 1) -> Plan:
    """Choose the number of shards, and whether they go on disk, for `working` bytes of memory.

    Two fifths of it go to the shards being worked on, and two fifths to a learner. The last fifth is slack, as
    allocators hand memory back late. Each of `machines` has `working` to itself.
    """
    if footprint.streams:
        working = min(working, _STREAMING_BYTES)
    in_hand = 0.4 * working / threads - footprint.model_bytes
    shard_rows = min(in_hand / footprint.working_row_bytes, footprint.shard_rows)
    if shard_rows < min(footprint.unit_rows, footprint.rows):
        needed = (footprint.model_bytes + footprint.unit_rows * footprint.working_row_bytes) * threads / 0.4
        raise LagcurveError(
            f"The memory budget is too small for a panel this wide: it needs about "
            f"{format_bytes(needed + LIBRARY_BYTES)}. Raise memory in lc.Local, or use fewer threads, "
            f"lags or covariates."
        )
    shards = math.ceil(footprint.rows / shard_rows)
    busy = max(min(threads * machines, footprint.rows // _ROWS_WORTH_A_THREAD), 1)
    shards = math.ceil(shards / busy) * busy
    stored = footprint.rows * footprint.stored_row_bytes
    essential = stored - footprint.rows * footprint.optional_row_bytes
    spills = force_disk or essential > 0.25 * working
    training = TRAINING_SHARE * working - (0 if spills else essential / 2)
    on_disk = spills or stored - essential / 2 > 0.125 * working
    batch_rows = int(min(0.4 * working / footprint.working_row_bytes * 2, 4_000_000))
    return Plan(max(shards, 1), on_disk, int(training), max(batch_rows, _LONGEST_UNIT))
