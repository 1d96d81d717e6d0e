"""The zero-inflated negative binomial's π and α, by maximum likelihood. Moments cannot tell the two apart."""

from __future__ import annotations

import numpy as np
from scipy.special import digamma

from scfactor._engine import Block, Partial, Rows
from scfactor._models.gmf.fitting.dispersion import ALPHA_RANGE
from scfactor._models.gmf.kernels.dense import GeneSide, dense_tiles
from scfactor._models.gmf.model.problem import Modality, Problem, State

_N_STEPS, _LARGEST_INFLATION = 3, 0.99
# The longest step of the intercept, of log α and of π.
_REACH = np.array([1.0, 1.0, 0.2])
# Beside factors, log α has a normal prior round that of the typical gene, and π an exponential one.
_ALPHA_PRECISION, _INFLATION_RATE = 1.0, 5.0


def fit_inflation(problem: Problem, state: State, part: Modality, mode: str | None) -> float:
    """A few scoring steps, in `state`, and their largest mean size. The intercepts move too, since π would lower them.

    α is estimated if `mode` is "gene" or "common".
    """
    assert state.inflation is not None
    own, ids, moved = part.columns, np.arange(part.columns.start, part.columns.stop), 0.0
    for _ in range(_N_STEPS):
        shared = (GeneSide.of(problem, state).only(ids), ids)
        found = problem.source.map_reduce(_score_block, shared, {**problem.rows, "cells": state.cells})
        gradient, information = found["gradient"].T / part.tempering, found["information"].T / part.tempering
        logs, inflation = np.log(state.dispersion[own]), state.inflation[own]
        if state.layout.rank:
            typical = np.average(logs, weights=information[:, 1, 1] + 1e-12)
            gradient[:, 1:] -= np.column_stack(
                [_ALPHA_PRECISION * (logs - typical), np.full(len(ids), _INFLATION_RATE)]
            )
            information[:, 1, 1] += _ALPHA_PRECISION
        free = np.column_stack(
            [
                np.full(len(ids), state.layout.gene_intercept),
                (mode == "common")
                | ((mode == "gene") & ((state.dispersion[own] > ALPHA_RANGE[0]) | (gradient[:, 1] > 0))),
                (inflation > 0) | (gradient[:, 2] > 0),
            ]
        )
        step = _step(gradient, information, free, mode == "common")
        step /= np.maximum(np.abs(step / _REACH).max(axis=1, keepdims=True), 1)
        if mode == "common":
            step[:, 1] = np.median(step[:, 1])
        step[:, 2] = np.clip(inflation + step[:, 2], 0, _LARGEST_INFLATION) - inflation
        state.dispersion, state.inflation = state.dispersion.copy(), state.inflation.copy()
        state.genes[own, : int(state.layout.gene_intercept)] += step[:, :1]
        if mode in {"gene", "common"}:
            state.dispersion[own] = np.clip(np.exp(logs + step[:, 1]), *ALPHA_RANGE)
        state.inflation[own] += step[:, 2]
        moved = max(moved, float(np.abs(step[:, [0, 2]]).mean()))
    return moved


def _step(gradient: np.ndarray, information: np.ndarray, free: np.ndarray, common: bool) -> np.ndarray:
    ridge = np.eye(3) * np.where(free, 1e-6 * information.diagonal(0, 1, 2) + 1e-6, 1)[:, None]
    inverse = np.linalg.inv(information * free[:, None] * free[..., None] + ridge)
    step = np.einsum("jab,jb->ja", inverse, gradient * free)
    if common:
        pooled = np.average(step[:, 1], weights=1 / inverse[:, 1, 1])
        step += inverse[:, 1] / inverse[:, 1, 1:2] * (pooled - step[:, 1:2])
    return step


def _score_block(block: Block, rows: Rows, shared: tuple[GeneSide, np.ndarray]) -> Partial:
    """The sums of the entries' scores, and of their outer products, which estimate the information."""
    side, ids = shared
    mass, size, inflation = rows["importance"] * (rows["weight"] > 0), 1 / side.dispersion.astype(float), side.inflation
    gradient, information = np.zeros((3, len(ids))), np.zeros((3, 3, len(ids)))
    for tile in dense_tiles(block if len(ids) == block.n_cols else block.columns(ids), rows, side):
        mean, seen = np.exp(np.clip(tile.eta, -30, 30), dtype=float), tile.y > 0
        log_share = np.log1p(mean / size)
        plain_zero = np.exp(-np.minimum(size * log_share, 80))
        any_zero = inflation + (1 - inflation) * plain_zero
        counted = np.where(seen, 1, (1 - inflation) * plain_zero / any_zero)
        by_eta = (tile.y - mean) * size / (size + mean)
        by_alpha, sizes = size * log_share + by_eta, np.broadcast_to(size, mean.shape)[seen]
        by_alpha[seen] -= sizes * (digamma(tile.y[seen] + sizes) - digamma(sizes))
        # One zero that the mean rules out would have an unbounded score at π = 0.
        by_inflation = np.where(seen, -1 / (1 - inflation), (1 - plain_zero) / np.maximum(any_zero, 1e-3))
        scores = np.array([counted * by_eta, counted * by_alpha, by_inflation])
        weighted = scores * (mass[tile.rows, None] * (1 if tile.prior is None else tile.prior))
        gradient += weighted.sum(axis=1)
        information += np.einsum("aij,bij->abj", weighted, scores)
    return Partial({"gradient": gradient, "information": information})
