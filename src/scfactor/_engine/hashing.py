"""Random numbers addressed by position, so that they do not depend on blocks, threads or workers."""

import numpy as np

from scfactor._engine.jit import inline

u32 = np.uint32


def row_keys(rows: np.ndarray, seed: int) -> np.ndarray:
    """A well-mixed uint64 for each index (the SplitMix64 finaliser)."""
    offset = np.uint64((seed + 1) * 0xD1342543DE82EF95 % 2**64)
    z = np.asarray(rows).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + offset
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def uniform(rows: np.ndarray, seed: int) -> np.ndarray:
    """A number in (0, 1) for each index."""
    return ((row_keys(rows, seed) >> np.uint64(12)) + 0.5) / 2.0**52


@inline
def entry_hash(row_key: np.uint32, column: int) -> np.uint32:
    """32 mixed bits for one entry, from its row's key and its column."""
    z = u32(row_key + u32(u32(column) * u32(0x9E3779B9)))
    z = u32(u32(z ^ u32(z >> u32(16))) * u32(0x85EBCA6B))
    z = u32(u32(z ^ u32(z >> u32(13))) * u32(0xC2B2AE35))
    return u32(z ^ u32(z >> u32(16)))
