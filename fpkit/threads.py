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
    """BLAS's thread count belongs to the process, but only the thread that set it can restore it.

    So the first solve sets it and restores it. If others are still under way then, a thread that
    does nothing else holds the limit until the last of them has left.
    """

    def __init__(self) -> None:
        self.lock, self.users, self.threads = threading.Lock(), 0, 1
        self.handed_over = ExitStack()

    @contextmanager
    def held(self) -> Iterator[int]:
        """Gives the number of threads that BLAS would have used."""
        own = ExitStack()
        with self.lock:
            if is_first := self.users == 0:
                self.threads = max((pool["num_threads"] for pool in _blas().info()), default=1)
                _set_limit(own)
            self.users += 1
        try:
            yield self.threads
        finally:
            with self.lock:
                self.users -= 1
                own.close()
                if self.users == 0:
                    self.handed_over.close()
                elif is_first:
                    self._hand_over()

    def _hand_over(self) -> None:
        keeper, kept = self.handed_over.enter_context(ThreadPoolExecutor(1)), ExitStack()
        self.handed_over.callback(keeper.submit, kept.close)
        keeper.submit(_set_limit, kept).result()


def _set_limit(until: ExitStack) -> None:
    until.enter_context(_blas().limit(limits=1))


_limit = _BlasLimit()


@contextmanager
def block_parallelism(blocks: int) -> Iterator[None]:
    """Within this context `each` uses up to `blocks` threads, and BLAS uses one."""
    with _limit.held() as threads, ThreadPoolExecutor(min(threads, blocks)) as pool:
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
