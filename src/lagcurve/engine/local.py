"""The engine for one machine."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from lagcurve.engine import batched_scan, partition
from lagcurve.engine.batched_scan import Question
from lagcurve.engine.forks import require_threads, require_threads_for
from lagcurve.engine.interface import Engine, Job, Workspace
from lagcurve.engine.memory_plan import MB, Footprint, Plan, checked_budget, make_plan, working_bytes
from lagcurve.engine.shards import Shards, Threads
from lagcurve.engine.storage import scratch
from lagcurve.engine.storage.store import DiskShard, MemoryShard, Shard
from lagcurve.errors import LagcurveError, as_path, require_count

_SMALL_RESULT = 32 * MB


class Local:
    """Run on this machine, in memory if the data fits the budget and on disk if not.

    Args:
        memory: A ceiling on the whole process's resident memory, such as `"2GB"` or a number of bytes; at least
            600 MB. By default, 60% of what is available, container limits included.
        threads: How many cores to use. By default, all that the process may use.
        workdir: A folder for scratch files. With one, shards always live on disk, and a killed run
            resumes when it is started again. By default, a private temporary folder if one is needed.
    """

    def __init__(
        self,
        memory: str | int | None = None,
        threads: int | None = None,
        workdir: str | os.PathLike[str] | None = None,
    ) -> None:
        self.memory = None if memory is None else checked_budget(memory)
        if threads is not None:
            require_count("threads", threads, 1)
        self.threads = pl.thread_pool_size() if threads is None else int(threads)
        if isinstance(workdir, str) and "://" in workdir:
            raise LagcurveError(
                "lc.Local needs a folder on this machine as its workdir. A URI is for lc.Dask."
            )
        self.workdir = None if workdir is None else as_path("workdir", workdir).absolute()

    def __repr__(self) -> str:
        return f"Local(memory={self.memory!r}, threads={self.threads}, workdir={self.workdir!r})"

    def _plan(self, footprint: Footprint) -> Plan:
        return make_plan(footprint, working_bytes(self.memory), self.threads, self.workdir is not None)

    def query(self, source: pl.LazyFrame, question: Question) -> list[pl.DataFrame]:
        """Run a query with a small result on each slice of a source, in one pass. For lagcurve's own use."""
        require_threads_for(source)
        return batched_scan.answers(source, question)

    @contextmanager
    def open(self, job: Job) -> Iterator[Workspace]:
        """Split a job's rows into shards for the length of a run. For lagcurve's own use."""
        plan = self._plan(job.footprint)
        # Putting shards in order reads in batches, which Polars does on its threads for files.
        require_threads(files=plan.on_disk or (job.ordered and plan.shards > 1))
        for table in job.tables.values():
            require_threads_for(table.rows)
        with self._partitioned(job, plan) as (items, plan, journal):
            shards = Shards(items, Threads(self.threads), plan.training_bytes)
            try:
                yield Workspace(shards, journal, partial(self._keep, shards))
            finally:
                shards.cache.clear()

    @contextmanager
    def _partitioned(self, job: Job, plan: Plan) -> Iterator[tuple[tuple[Shard, ...], Plan, scratch.Journal]]:
        """The job's shards in memory or in a scratch folder, the plan that they follow, and the run's journal."""
        if not plan.on_disk:
            yield partition.into_memory(job, plan.shards), plan, scratch.Journal()
            return
        fingerprint = None
        if self.workdir is not None:
            scratch.prepare_workdir(self.workdir)
            fingerprint = self._fingerprint(job)
        with (
            scratch.full_disk_explained(self.workdir),
            scratch.run_folder(self.workdir, fingerprint) as folder,
        ):
            scratch.require_space(folder, job.footprint.rows * job.footprint.stored_row_bytes)
            journal = scratch.Journal(scratch.journal_path(folder) if fingerprint else None)
            # A resumed run keeps its first plan and its files, whatever memory is free by now.
            start = journal.once("start", partial(_start, plan, folder))
            plan = Plan(**start["plan"])
            items = partition.all_onto_disk(job, plan.shards, folder / start["shards"], plan.batch_rows)
            yield items, plan, journal

    def _keep(self, shards: Shards, name: str) -> Shards:
        """Take the table `name` out of every shard to outlast the run: into memory if small, or else a new folder."""
        files = [shard.table_path(name) for shard in shards.items if isinstance(shard, DiskShard)]
        if sum(file.stat().st_size for file in files) <= _SMALL_RESULT:
            tables = (
                shard.unmapped_table(name) if isinstance(shard, DiskShard) else shard.table(name)
                for shard in shards.items
            )
            return Shards(tuple(MemoryShard(tables={name: table}) for table in tables), shards.executor)
        owner = scratch.OwnedFolder(self.workdir, scratch.RESULT_PREFIX)
        kept = tuple(DiskShard(owner.path / file.parent.name) for file in files)
        for file, shard in zip(files, kept, strict=True):
            shard.folder.mkdir()
            file.replace(shard.table_path(name))
        return Shards(kept, shards.executor, owner=owner)

    def _fingerprint(self, job: Job) -> str | None:
        """A digest of every value of the data, in any row order, and of the settings."""
        if job.settings is None:
            return None
        row = pl.struct(pl.all()).hash()
        halves = {"low": (row % 2**32).sum(), "high": (row // 2**32).sum(), "rows": pl.len().cast(pl.UInt64)}
        sums = pl.concat(batched_scan.answers(job.source, lambda rows: rows.select(**halves))).sum().row(0)
        facts = (sums, job.source.collect_schema(), pl.__version__, self.memory, job.settings())
        return hashlib.sha256(repr(facts).encode()).hexdigest()[:24]


def _start(plan: Plan, folder: Path) -> dict[str, Any]:
    return {"plan": asdict(plan), "shards": scratch.new_shards_folder(folder).name}


def checked_engine(engine: object) -> Engine:
    """The user's `engine` argument, checked, or `Local()` if there is none."""
    require_threads()
    if engine is None:
        return Local()
    if not isinstance(engine, Engine) or isinstance(engine, type):
        raise LagcurveError(f'engine={engine!r} is not an engine. Pass one such as lc.Local(memory="2GB").')
    return engine
