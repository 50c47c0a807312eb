"""The engine for a Dask cluster."""

import os
import pickle
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import polars as pl

from lagcurve.engine import batched_scan, partition
from lagcurve.engine.batched_scan import Question
from lagcurve.engine.dask.executor import Cluster, ClusterCache
from lagcurve.engine.forks import require_threads
from lagcurve.engine.interface import InputTable, Job, Workspace
from lagcurve.engine.memory_plan import LIBRARY_BYTES, MB, SMALLEST_BUDGET, Footprint, Plan, make_plan
from lagcurve.engine.shards import Shards
from lagcurve.engine.storage import scratch
from lagcurve.engine.storage.object_store import Folder, OwnedSharedFolder
from lagcurve.engine.storage.store import PiecedShard
from lagcurve.errors import LagcurveError, counted, missing_extra
from lagcurve.polars_internals.plans import has_fixed_order, has_scan

_SECONDS_TO_CONNECT = 10
_MEMORY_IF_UNLIMITED = 4_000 * MB
_SHARE_BEFORE_DASK_PAUSES = 0.75
_PROBE = "probe"
_FORKED = "forked"


class Dask:
    """Run on a `dask.distributed` cluster. Needs the `dask` extra.

    Every worker needs this process's versions of lagcurve and Polars. A run whose client is killed does not resume.

    Args:
        client: A `distributed.Client`, or a scheduler's address.
        workdir: Storage for scratch files that this process and every worker see under the same name: a
            shared folder, or an object store's URI such as `"s3://bucket/scratch"`.
        filesystem: An Arrow or fsspec file system that `workdir` is a path in.
    """

    def __init__(self, client: Any, workdir: str | os.PathLike[str], filesystem: Any = None) -> None:
        try:
            import distributed
        except ImportError as error:
            raise missing_extra("distributed", "lc.Dask", "dask") from error
        self._workdir = Folder.at(workdir, filesystem)
        if isinstance(client, str):
            try:
                client = distributed.Client(client, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
            except (OSError, ValueError) as error:
                raise LagcurveError(
                    f"Cannot reach a Dask scheduler at {client!r}. Check the address, and that it is running."
                ) from error
            weakref.finalize(self, client.close)
        if not isinstance(client, distributed.Client):
            raise LagcurveError(
                f"lc.Dask needs a distributed.Client or a scheduler's address, not {client!r}."
            )
        self._client = client

    def __repr__(self) -> str:
        return f"Dask({self._client!r}, workdir={self._workdir.path!r})"

    def query(self, source: pl.LazyFrame, question: Question) -> list[pl.DataFrame]:
        """Run a query with a small result on the workers, one slice of the source each. For lagcurve's own use."""
        with self._run_folder():
            cluster = self._cluster()
            by_piece = cluster.map(partial(batched_scan.answers, question=question), _pieces(cluster, source))
            return [answer for answers in by_piece for answer in answers]

    @contextmanager
    def open(self, job: Job) -> Iterator[Workspace]:
        """Have the workers split a job's rows into shards for the length of a run. For lagcurve's own use."""
        with self._run_folder() as run, scratch.full_disk_explained(self._workdir.path):
            cluster = self._cluster()
            plan = self._plan(job.footprint, cluster.slots)
            if run.is_local:
                scratch.require_space(Path(run.path), job.footprint.rows * job.footprint.stored_row_bytes)
            readers = _partition(cluster, run, job, plan)
            folders = [run / name for name in readers]
            items = tuple(
                PiecedShard((run / name).shard(), own, tuple(joined))
                for name, (own, *joined) in readers.items()
            )
            cache = ClusterCache(self._client, run.path)
            shards = Shards(items, cluster, plan.training_bytes, cache)
            try:
                yield Workspace(shards, scratch.Journal(), partial(self._keep, cluster, folders))
                # Left to this process, the files of every shard would go one at a time.
                cluster.each(Folder.remove, folders)
            finally:
                cache.clear()

    def _workers(self) -> dict[str, dict[str, Any]]:
        try:
            if self._client.status != "running":
                raise OSError(self._client.status)
            self._client.wait_for_workers(1, timeout=_SECONDS_TO_CONNECT)
            return dict(self._client.scheduler_info(n_workers=-1)["workers"])
        except TimeoutError as error:
            raise LagcurveError("The Dask cluster has no workers. Start some with `dask worker`.") from error
        except OSError as error:
            raise LagcurveError(
                "Cannot reach the Dask scheduler. Check that it runs, and connect again."
            ) from error

    def _cluster(self) -> Cluster:
        return Cluster(self._client, self, sum(worker["nthreads"] for worker in self._workers().values()))

    def _plan(self, footprint: Footprint, slots: int) -> Plan:
        """The memory plan, with shards sized for the worker thread that has the least memory."""

        def per_thread(worker: dict[str, Any]) -> int:
            memory = _SHARE_BEFORE_DASK_PAUSES * (worker["memory_limit"] or _MEMORY_IF_UNLIMITED)
            return int((max(memory, SMALLEST_BUDGET) - LIBRARY_BYTES) / worker["nthreads"])

        working = min(map(per_thread, self._workers().values()))
        return make_plan(footprint, working, threads=1, force_disk=True, machines=slots)

    @contextmanager
    def _run_folder(self) -> Iterator[Folder]:
        """A new scratch folder that every worker has been checked to see. It is removed at the end."""
        require_threads(files=True)
        self._workers()
        try:
            owned = OwnedSharedFolder(self._workdir, scratch.RUN_PREFIX)
            owned.folder.write(_PROBE, b"")
        except OSError as error:
            raise LagcurveError(
                f"Cannot write to workdir {self._workdir.path}: {error}. Name another."
            ) from error
        try:
            self._check_workers(owned.folder)
            yield owned.folder
        finally:
            owned.remove()

    def _check_workers(self, folder: Folder) -> None:
        expected = _versions()
        reports = self._client.run(_worker_status, folder, on_error="return")
        # A worker that has just died cannot answer, and the scheduler will soon know.
        answers = {worker: report for worker, report in reports.items() if not isinstance(report, OSError)}
        problems = {
            "were forked from a process that had already used Polars, and would hang": (
                [worker for worker, report in answers.items() if report == _FORKED],
                'Set Dask\'s distributed.worker.multiprocessing-method to "spawn".',
            ),
            f"cannot see workdir {self._workdir.path}, or cannot write to it": (
                [worker for worker, report in answers.items() if report is None],
                "Use a folder that is mounted at the same path everywhere, or an object store.",
            ),
            f"lack {expected}": (
                [worker for worker, report in answers.items() if report not in (None, expected)],
                "Install the same versions as on this machine.",
            ),
        }
        for problem, (workers, remedy) in problems.items():
            if workers:
                raise LagcurveError(
                    f"{len(workers)} of {counted(len(answers), 'Dask worker')} {problem}, "
                    f"such as {workers[0]}. {remedy}"
                )

    def _keep(self, cluster: Cluster, folders: list[Folder], name: str) -> Shards:
        """Copy the table `name` of every shard to a folder that outlasts the run."""
        owner = OwnedSharedFolder(self._workdir, scratch.RESULT_PREFIX)
        kept = [owner.folder / str(index) for index in range(len(folders))]
        cluster.each(partial(_copy_table, name), list(zip(folders, kept, strict=True)))
        return Shards(tuple(folder.shard() for folder in kept), cluster, owner=owner)


def _versions() -> str:
    """The versions that every worker must have. Another Polars would send one unit to a different shard."""
    return f"lagcurve {version('lagcurve')} with Polars {pl.__version__}"


def _worker_status(folder: Folder) -> str | None:
    """Run on a worker: its versions, `_FORKED` if Polars would hang there, or None if it cannot use the folder."""
    try:
        require_threads(files=True)
        folder.read(_PROBE)
        folder.write(f"{_PROBE}-answer", b"")
    except LagcurveError:
        return _FORKED
    except OSError:
        return None
    return _versions()


def _pieces(cluster: Cluster, source: pl.LazyFrame) -> list[pl.LazyFrame]:
    """Slices for the workers to read. A query whose row order may vary between readings stays whole."""
    source = _sendable(source)
    if not has_fixed_order(source):
        return [source]
    rows = next(cluster.map(batched_scan.count_rows, [source]))
    size = max(-(-rows // cluster.slots), 1)
    return [source.slice(start, size) for start in range(0, max(rows, 1), size)]


def _sendable(source: pl.LazyFrame) -> pl.LazyFrame:
    """The source in a form that can be pickled for the workers, collected first if that is the only way.

    A query carries the whole of any table in memory that it reads, even unused columns of Python objects.
    """
    import cloudpickle

    try:
        cloudpickle.dumps(source)
    except (pl.exceptions.PolarsError, pickle.PicklingError, TypeError) as error:
        if not has_scan(source):
            return source.collect().lazy()
        raise LagcurveError(
            f"The table cannot be sent to the Dask workers ({str(error).strip().splitlines()[0]}). Write it to "
            f"Parquet where they can read it, and pass that path."
        ) from error
    return source


def _partition(cluster: Cluster, run: Folder, job: Job, plan: Plan) -> dict[str, list[int]]:
    """Have the workers write the job's rows to shards, and say where the pieces are.

    The result maps each shard's folder to a bit mask for each table, of the readers that left a piece there.
    """
    place = partition.placement(job, plan.shards)
    readers: dict[str, list[int]] = {}
    for index, (table, source) in enumerate(job.tables.items()):
        scatter = partial(_scatter, run, table, place, plan.batch_rows)
        pieces = [InputTable(rows, source.narrow) for rows in _pieces(cluster, source.rows)]
        for reader, filled in enumerate(cluster.map(scatter, enumerate(pieces))):
            for name in filled:
                readers.setdefault(name, [0] * len(job.tables))[index] |= 1 << reader
    for index, (table, source) in enumerate(job.tables.items()):
        for name in [name for name, bits in readers.items() if not bits[index]]:
            (run / name).shard().save_table(f"{table}.0", pl.DataFrame(schema=source.schema))
            readers[name][index] = 1
    return {name: readers[name] for name in sorted(readers, key=partition.in_number_order)}


def _scatter(
    run: Folder, table: str, place: pl.Expr, batch_rows: int, piece: tuple[int, InputTable]
) -> list[str]:
    """Run on a worker: split one slice of a table among the shards, and name the folders that got rows."""
    reader, rows = piece
    with run.staging() as staging:
        parts = partition.onto_disk(rows, place, staging, batch_rows, table)
        for part in parts:
            (run / part.folder.name).create().take(part.table_path(table), f"{table}.{reader}.arrow")
    return [part.folder.name for part in parts]


def _copy_table(name: str, folders: tuple[Folder, Folder]) -> None:
    source, destination = folders
    destination.create().shard().save_table(name, source.shard().table(name))
