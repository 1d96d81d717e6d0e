"""A progress bar with the time left, for terminals and notebooks."""

import sys
import time
import warnings
from typing import Any

_QUIET_SECONDS = 3.0
_LONGER = " (continued)"
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"

_shown: set["Progress"] = set()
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
