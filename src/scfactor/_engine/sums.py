"""What a block function returns, and how the returns of many blocks are added."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

Rows = Mapping[str, np.ndarray]
Sums = dict[str, Any]


class GroupSums(NamedTuple):
    """Sums for some of `n_groups` groups (batches, say): `values[i]` belongs to the distinct `groups[i]`."""

    groups: np.ndarray
    values: np.ndarray
    n_groups: int


class Largest(NamedTuple):
    """An array that is reduced by its elementwise maximum."""

    values: np.ndarray


def present_groups(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The groups that occur, and each row's position among them."""
    occurs = np.bincount(groups) > 0
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[groups]


@dataclass(frozen=True)
class Partial:
    """One block's share of a pass.

    `sums` holds numbers and arrays, which are added in float64; `GroupSums`, which become one array
    with a row per group; `Largest`; and lists, which are joined in order. `rows` holds arrays with a row per cell.
    """

    sums: Sums = field(default_factory=dict)
    rows: Rows = field(default_factory=dict)


def add_into(total: Sums, part: Sums) -> Sums:
    """Add `part`, which stays as it is, to `total`."""
    for name, value in part.items():
        if isinstance(value, GroupSums):
            if name not in total:
                total[name] = np.zeros((value.n_groups, *value.values.shape[1:]))
            if len(value.groups) == value.n_groups and np.all(np.diff(value.groups) > 0):
                total[name] += value.values
            else:
                total[name][value.groups] += value.values
        elif isinstance(value, Largest):
            total[name] = Largest(np.maximum(total[name].values, value.values)) if name in total else value
        elif name in total:
            total[name] += value
        elif isinstance(value, list):
            total[name] = list(value)
        else:
            total[name] = np.array(value, np.float64) if np.ndim(value) else float(value)
    return total
