"""The threads and the progress bar of one call."""

from __future__ import annotations

import os
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  # loads the BLAS that kernels call before it is limited
from threadpoolctl import ThreadpoolController

from scfactor._engine.resources import usable_cores

_QUIET_SECONDS = 3.0
_LONGER = " (continued)"
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"

_shown: set[Progress] = set()
"""Those of running calls that did not ask for silence."""
_announced = False


def announce_compiling() -> None:
    """Say once why a call is slow."""
    global _announced
    if _shown and not _announced:
        _announced = True
        print("scfactor is compiling its code for this computer. Later calls and sessions reuse it.", file=sys.stderr)


class Progress:
    """One bar that follows the stages of a call. With `show=None` it appears once the call proves long."""

    def __init__(self, title: str, show: bool | None) -> None:
        self._title, self._show = title, show
        self._opened = time.monotonic()
        self._bar: Any = None
        self._label, self._total, self._done, self._in_cells = "", 0.0, 0.0, True

    def plan(self, label: str, *, cells: float | None = None, steps: float | None = None) -> None:
        """Begin a stage of so many visits to `cells`, which sources count, or of `steps`, counted by `step`."""
        self._label, self._done = label, 0.0
        self._total, self._in_cells = float(cells or steps or 1), steps is None
        if self._bar is not None:
            self._bar.set_description_str(f"{self._title}, {label}", refresh=False)
            self._bar.initial = 0
            self._bar.reset(self._total)

    def expect(self, n_cells: int) -> None:
        """A pass begins. If the stage needs more of them than was planned, the bar starts again."""
        if self._in_cells and self._total and self._total - self._done < 0.5 * n_cells:
            self.plan(self._label.removesuffix(_LONGER) + _LONGER, cells=max(n_cells, self._total / 2))

    def visit(self, n_cells: float) -> None:
        self._advance(n_cells if self._in_cells else 0)

    def step(self, n_steps: float = 1) -> None:
        self._advance(0 if self._in_cells else n_steps)

    def open(self) -> None:
        if self._show is not False:
            _shown.add(self)

    def close(self) -> None:
        _shown.discard(self)
        if self._bar is not None:
            self._bar.close()

    def _advance(self, amount: float) -> None:
        amount = max(min(amount, self._total - self._done), 0)
        self._done += amount
        if self._bar is not None:
            self._bar.update(amount)
        elif self._total and (self._show or (self._show is None and self._is_long())):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # without ipywidgets tqdm warns, then draws a text bar
                from tqdm.auto import tqdm
            title = f"{self._title}, {self._label}"
            # Workers report in bursts, so the time left comes from the stage's mean speed.
            style = {"bar_format": _FORMAT, "leave": False, "smoothing": 0, "mininterval": 0.2, "miniters": 0}
            self._bar = tqdm(desc=title, total=self._total, initial=self._done, **style)

    def _is_long(self) -> bool:
        return time.monotonic() - self._opened > _QUIET_SECONDS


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
_outermost: ContextVar[Runtime | None] = ContextVar("scfactor_runtime", default=None)


def call_state() -> dict[Any, Any]:
    """What the running call remembers of its files. It lasts as long as the outermost `Runtime` of this thread."""
    runtime = _outermost.get()
    return {} if runtime is None or runtime.state is None else runtime.state


class Runtime:
    """A context that owns a thread pool and a progress bar, with BLAS serial so that bits do not vary."""

    def __init__(self, title: str = "", n_jobs: int | None = None, progress: bool | None = False) -> None:
        if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
            raise ValueError(f"n_jobs must be a positive integer, or -1 or None for all cores; got {n_jobs!r}.")
        n_jobs = -1 if n_jobs is None else int(n_jobs)
        self.n_jobs = n_jobs if n_jobs > 0 else max(1, usable_cores() + 1 + n_jobs)
        self.progress = Progress(title, progress)
        self.state: dict[Any, Any] | None = None
        self._pool: ThreadPoolExecutor | None = None
        self._most_in_flight = self.n_jobs + 3

    def __enter__(self) -> Runtime:
        serial_blas.__enter__()
        self.progress.open()
        if (outer := _outermost.get()) is None or outer.state is None:
            self.state = {}
            _outermost.set(self)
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
            self._pool = self.state = None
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
