"""The threads of one call."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  # loads the BLAS that kernels call before it is limited
from threadpoolctl import ThreadpoolController

from scfactor._engine.progress import Progress
from scfactor._engine.resources import usable_cores

T = TypeVar("T")
R = TypeVar("R")
_PATIENCE_SECONDS = 0.5


class _SerialBlas:
    """Holds BLAS to one thread while any call runs. The setting is global, so its users are counted."""

    def __init__(self) -> None:
        self._users = 0
        self._limiter: Any = None
        self._renew_lock()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._renew_lock)

    def _renew_lock(self) -> None:
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limiter = _controller().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limiter.restore_original_limits()


_controller = cache(ThreadpoolController)
serial_blas = _SerialBlas()


class Runtime:
    """A context that owns a thread pool and a progress bar, with BLAS serial so that bits do not vary."""

    def __init__(self, title: str = "", n_jobs: int | None = None, progress: bool | None = False) -> None:
        if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
            raise ValueError(f"n_jobs must be a positive integer, or -1 or None for all cores; got {n_jobs!r}.")
        n_jobs = -1 if n_jobs is None else int(n_jobs)
        self.n_jobs = n_jobs if n_jobs > 0 else max(1, usable_cores() + 1 + n_jobs)
        self.progress = Progress(title, progress)
        self._pool: ThreadPoolExecutor | None = None
        self._most_in_flight = self.n_jobs + 3

    def __enter__(self) -> Runtime:
        serial_blas.__enter__()
        self.progress.open()
        if self.n_jobs > 1:
            self._pool = ThreadPoolExecutor(self.n_jobs, thread_name_prefix="scfactor")
        return self

    def __exit__(self, kind: object = None, *_: object) -> None:
        try:
            if self._pool is not None and kind is KeyboardInterrupt:
                # A thread that is compiling cannot be stopped. It touches only the arrays of this call.
                closer = threading.Thread(target=self._pool.shutdown, kwargs={"cancel_futures": True}, daemon=True)
                closer.start()
                closer.join(_PATIENCE_SECONDS)
            elif self._pool is not None:
                self._pool.shutdown(cancel_futures=True)
        finally:
            self._pool = None
            self.progress.close()
            serial_blas.__exit__()

    @contextmanager
    def holding_at_most(self, n_results: float) -> Iterator[None]:
        """For work whose results are large. It changes the time, and no sum."""
        usual, self._most_in_flight = self._most_in_flight, int(max(min(self._most_in_flight, n_results), 1))
        try:
            yield
        finally:
            self._most_in_flight = usual

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """Results in the order of `items`, with only a few in flight. `function` must not call `map`."""
        if self._pool is None:
            yield from map(function, items)
            return
        pending: deque[Future[R]] = deque()
        for item in items:
            pending.append(self._pool.submit(function, item))
            if len(pending) >= self._most_in_flight:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    def map_ranges(self, function: Callable[[slice], R], length: int, step: int) -> list[R]:
        """`function` of each slice of `step` positions that together cover `length`."""
        return list(self.map(function, (slice(at, min(at + step, length)) for at in range(0, length, step))))
