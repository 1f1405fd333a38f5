"""Run points on joblib's workers or on a Dask cluster, and outlive those that kill their worker."""

import os
import secrets
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any

import joblib
from joblib.externals.loky.process_executor import TerminatedWorkerError
from joblib.parallel import get_active_backend

from fpkit.sweeps.parcels import Dispatch, Parcel, Reply, Setting, run_point

if TYPE_CHECKING:
    from distributed import Client, Future

#: Seconds for which a Dask cluster may be without workers before its points are given up.
PATIENCE = 60.0
#: Points for each worker that a backend gets at a time, if it cannot answer them as they finish.
_WAVE = 4

Points = Iterator[tuple[int, Parcel]]
#: Replies as they come. None stands for a point that was under way when a worker died.
Replies = Iterator[tuple[int, Reply | None]]

_DIED = Reply(None, "the worker died: it crashed, or ran out of memory")
_DESERTED = Reply(None, "the cluster has no worker: all have died, or none has started")


def outcomes_of(
    function: Callable[..., Any],
    pending: dict[int, Setting],
    n_jobs: int | None,
    client: "Client | None",
) -> Generator[tuple[int, Any, str | None], None, None]:
    """The number, result and error of each point, as it finishes."""
    if not pending:
        return
    backend, configured = get_active_backend()
    n_jobs = n_jobs or configured or -1
    client = getattr(backend, "client", None) if client is None else client
    uses_threads = getattr(backend, "uses_threads", False)
    local = client is None and (uses_threads or joblib.effective_n_jobs(n_jobs) == 1)
    dispatch = Dispatch(function, pending.values(), local)
    pool = partial(_on_joblib, n_jobs, dispatch) if client is None else _Cluster(client).run

    def run(numbers: list[int]) -> Replies:
        return pool((number, dispatch.parcel(pending[number])) for number in numbers)

    try:
        for number, reply in _until_done(run, list(pending)):
            yield number, *_opened(reply)
    finally:
        dispatch.restore()


def _until_done(
    run: Callable[[list[int]], Replies], numbers: list[int]
) -> Iterator[tuple[int, Reply]]:
    """Points that were under way when a worker died run again alone, which finds the culprit."""
    waiting = dict.fromkeys(numbers)
    while waiting:
        suspects = []
        for number, reply in run(list(waiting)):
            del waiting[number]
            if reply is None:
                suspects.append(number)
            else:
                yield number, reply
        for suspect in suspects:
            yield from ((number, reply or _DIED) for number, reply in run([suspect]))


def _opened(reply: Reply) -> tuple[Any, str | None]:
    try:
        return reply.result.open() if reply.result else None, reply.error
    except Exception as error:
        return None, f"the result cannot be unpickled: {type(error).__name__}: {error}"


def _on_joblib(n_jobs: int, dispatch: Dispatch, points: Points) -> Replies:
    under_way = set()

    def calls() -> Iterator[object]:
        for number, point in points:
            under_way.add(number)
            yield joblib.delayed(_numbered)(number, point, dispatch.local)

    # joblib keeps its workers from one call to the next, unless these arguments change.
    origin = os.getcwd(), list(sys.path), dispatch.sources
    as_they_come = get_active_backend()[0].supports_return_generator
    parallel = joblib.Parallel(
        n_jobs,
        return_as="generator_unordered" if as_they_come else "list",
        batch_size=1,
        initializer=_end_with_parent,
        initargs=(os.getpid(), origin),
    )
    try:
        for number, reply in parallel(calls()) if as_they_come else _in_waves(parallel, calls()):
            under_way.remove(number)
            yield number, reply
    except TerminatedWorkerError:
        yield from ((number, None) for number in sorted(under_way))


def _in_waves(parallel: joblib.Parallel, calls: Iterator[object]) -> Iterator[tuple[int, Reply]]:
    """For a backend that answers only when all its calls are done, so that checkpoints are kept."""
    with parallel:
        while wave := list(islice(calls, _WAVE * joblib.effective_n_jobs(parallel.n_jobs))):
            yield from parallel(wave)


def _numbered(number: int, point: Parcel, local: bool) -> tuple[int, Reply]:
    return number, run_point(point, local)


def _end_with_parent(parent: int, _origin: object) -> None:
    """A killed process cannot stop its workers, so each watches for being left an orphan."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


class _Cluster:
    """Dask's own futures, since joblib's backend for Dask never hears of a worker's death."""

    def __init__(self, client: "Client") -> None:
        self.client, self.last_seen = client, time.monotonic()

    def run(self, points: Points) -> Replies:
        import dask
        from distributed import LocalCluster

        # A local cluster would give up a worker that is slow to restart, or dies again meanwhile.
        is_local = isinstance(self.client.cluster, LocalCluster)
        with dask.config.set(
            {"distributed.deploy.lost-worker-timeout": "1 day"} if is_local else {}
        ):
            yield from self._replies(points)

    def _replies(self, points: Points) -> Replies:
        from distributed import wait

        under_way: dict[Future, int] = {}
        try:
            while (threads := self._threads()) or time.monotonic() - self.last_seen < PATIENCE:
                for number, point in islice(points, max(2 * threads + 1 - len(under_way), 0)):
                    key = f"point-{secrets.token_hex(16)}"
                    call = partial(_at_most_once, key, point)
                    under_way[self.client.submit(call, key=key)] = number
                if not under_way:
                    return
                with suppress(TimeoutError):
                    wait(list(under_way), timeout=1, return_when="FIRST_COMPLETED")
                for future in [future for future in under_way if future.done()]:
                    yield under_way.pop(future), self._collect(future)
            yield from ((number, _DESERTED) for number in under_way.values())
            yield from ((number, _DESERTED) for number, _ in points)
        finally:
            self.client.cancel(list(under_way))

    def _threads(self) -> int:
        threads = sum(self.client.nthreads().values())
        if threads:
            self.last_seen = time.monotonic()
        return threads

    def _collect(self, future: "Future") -> Reply | None:
        from distributed import Event, KilledWorker

        try:
            return future.result(timeout=PATIENCE)
        except (KilledWorker, TimeoutError):  # the latter: its worker died with the result
            return None
        finally:
            Event(future.key, self.client).clear()


def _at_most_once(key: str, point: Parcel) -> Reply | None:
    """Dask hands a dead worker's task to the next worker, and so would kill one after another."""
    from distributed import get_worker
    from distributed.utils import sync

    worker = get_worker()  # an `Event` made here would leave a client behind in each worker
    if sync(worker.loop, worker.scheduler.event_is_set, name=key):
        return None
    sync(worker.loop, worker.scheduler.event_set, name=key)
    return run_point(point, local=False)
