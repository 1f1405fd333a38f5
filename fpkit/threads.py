"""Spread independent blocks of a large model over the cores.

BLAS gains little from a second thread on matrices of order 100, and NumPy and SciPy each bring a
pool of their own, which then compete: that can cost a factor of ten. So during a solve BLAS is held
to one thread, and the blocks of a large model go to as many threads as BLAS would have used.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """BLAS's thread count belongs to the process: the last solve to leave restores it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.threads = 1
        self.undo = ExitStack()

    def __enter__(self) -> int:
        with self.lock:
            if self.users == 0:
                self.threads = max((pool["num_threads"] for pool in _blas().info()), default=1)
                self.undo.enter_context(_blas().limit(limits=1))
            self.users += 1
            return self.threads

    def __exit__(self, *exception: object) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0:
                self.undo.close()


_limit = _BlasLimit()


@contextmanager
def block_parallelism(blocks: int) -> Iterator[None]:
    """Within this context `each` uses up to `blocks` threads, and BLAS uses one."""
    with _limit as threads, ThreadPoolExecutor(min(threads, blocks)) as pool:
        token = _pool.set(pool if min(threads, blocks) > 1 else None)
        try:
            yield
        finally:
            _pool.reset(token)


def each(function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
    """`function` of every item, in order."""
    pool = _pool.get()
    if pool is None or len(items) < 2:
        return [function(item) for item in items]
    handling: Any = np.geterr()

    def run(item: Item) -> Outcome:
        with np.errstate(**handling):
            return function(item)

    return list(pool.map(run, items))
