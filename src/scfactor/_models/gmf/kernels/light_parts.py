"""The light genes of all modalities together. Each modality has an expansion of its own, as it has a depth."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scfactor._engine import Block, Rows, Runtime, Sums
from scfactor._models.gmf.kernels.cell_kernel import LightLoss
from scfactor._models.gmf.kernels.dense import GeneSide
from scfactor._models.gmf.kernels.heavy import split
from scfactor._models.gmf.kernels.light_cells import Expansion
from scfactor._models.gmf.model.problem import Modality


class LightParts(NamedTuple):
    expansions: dict[int, Expansion]
    """By the position of their modality."""

    @classmethod
    def of(
        cls, whole: GeneSide, light: np.ndarray, modalities: tuple[Modality, ...], anchors: np.ndarray, runtime: Runtime
    ) -> LightParts:
        expansions = {}
        for index, part in enumerate(modalities):
            if len(own := light[(light >= part.columns.start) & (light < part.columns.stop)]):
                side = replace(whole.only(own), likelihood=part.likelihood, weighted=False)
                expansions[index] = Expansion.of(side, anchors, runtime)
        return cls(expansions)

    @property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        tables = [(each.second_moments, each.covariances) for each in self.expansions.values()]
        return np.array([table[0] for table in tables]), np.array([table[1] for table in tables])

    def blocks(self, light: Block) -> list[Block]:
        """The light columns of each modality."""
        blocks = []
        for expansion in list(self.expansions.values())[:-1]:
            size = len(expansion.side.gene_ids)
            own, light = split(
                light, np.concatenate([~np.arange(size), range(light.n_cols - size)], dtype=np.int32), size
            )
            blocks.append(own)
        return [*blocks, light]

    def each(self, blocks: list[Block], rows: Rows) -> Iterator[tuple[int, Expansion, Block, Rows]]:
        """With rows in which a cell counts by its share of the modality."""
        for (index, expansion), block in zip(self.expansions.items(), blocks, strict=True):
            own = {**rows, "importance": rows["importance"] * rows["shares"][:, index]} if "shares" in rows else rows
            yield index, expansion, block, own

    def loss(
        self, blocks: list[Block], rows: Rows, cells: np.ndarray, anchor: np.ndarray, size: int, *, exact: bool = False
    ) -> LightLoss:
        losses = [
            (expansion.exactly if exact else expansion.near_anchors)(block, rows, cells, anchor, size)
            for expansion, block in zip(self.expansions.values(), blocks, strict=True)
        ]
        if "shares" not in rows:
            return losses[0]
        shares = rows["shares"][:, list(self.expansions)].T
        _, loss, total, counts, mean = map(np.array, zip(*losses, strict=True))
        summed = np.einsum("mi,mik->ik", shares, counts, order="C")
        return LightLoss(anchor, np.sum(shares * loss, axis=0), total[:, 0] * shares, summed, mean[:, 0])


def sums_of(found: Sums, index: int) -> Sums:
    """Those that `named` gave to one modality."""
    return {name.removesuffix(f"/{index}"): value for name, value in found.items() if name.endswith(f"/{index}")}


def named(sums: Sums, index: int) -> Sums:
    return {f"{name}/{index}": value for name, value in sums.items()}
