"""Descriptions of the keywords that several public functions share."""

import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

_SHARED = {
    "adata": "Cells × genes, in memory, backed or with a dask matrix.",
    "layer": "The layer to read instead of `X`.",
    "use_raw": "Read `raw.X` instead of `X`, for the genes that `adata` has.",
    "mask_var": "The genes to use: a boolean column of `var`, or one boolean per gene. By default\n"
    '`var["highly_variable"]` if it exists; `None` means all genes.',
    "mask_obs": "The cells to fit: a boolean column of `obs`, or one boolean per cell. The others are scored under\n"
    'that fit, as by :func:`~scfactor.tl.project`, and `obs["<key>_in_fit"]` tells them apart.',
    "batch_key": "One or more columns of `obs`. Each combination of their values is a batch.",
    "covariates": "Columns of `obs`, numeric or categorical, whose effects are kept out of the components.",
    "gene_symbols": "A column of `var` that holds the gene names, instead of `var_names`.",
    "matched_symbols": "A column of `var` that holds the gene names, in the query, in the reference or in both.\n"
    "A pair names one column of each, the query's first, with `None` for `var_names`.",
    "zero_genes": "What to make of genes that the reference expresses well and that are zero in every new cell.\n"
    '`"warn"` and `"zero"` take them as measured, and `"missing"` leaves them out.',
    "fitted": "An object that holds a fit.",
    "by": 'What ranks the genes: `"specificity"`, `"loading"`, `"weighted"` or, after\n'
    ':func:`~scfactor.tl.rank_genes`, `"zscore"` or `"expression"`. :doc:`/programs` explains them.\n'
    "The default is the specificity for NMF and `gmf`, and otherwise the loading.",
    "modality": "For a fit of several modalities: only the features of this one.",
    "genes": "Names, positions or a boolean mask. By default all genes of the fit.",
    "cells": "Names, positions or a boolean mask. By default all cells.",
    "key": 'The key of a stored fit. By default `"gmf"` or, failing that, the only one there is.',
    "key_added": "Store the result under this name in `obsm`, `varm` and `uns`, instead of the default keys.",
    "random_state": "A seed, which gives the same bits for any `n_jobs`.",
    "n_jobs": "Threads. By default, all usable cores.",
    "progress": "Whether to show a progress bar. By default one appears after three seconds.",
    "copy": "Return a changed copy instead of writing to the object.",
    "cmap": "A matplotlib colour map, or its name, instead of the default.",
    "ax": "Draw here instead of in a new figure: an `Axes`, or one for each panel.",
    "show": "Show the figure and return nothing. By default `scanpy.settings.autoshow`, unless `ax` is given.",
    "use": 'Scanpy 1.13\'s spelling of `layer`, such as `"layers.counts"`.',
    "mask": "Scanpy 1.13's spelling of `mask_var`.",
    "out": 'Scanpy 1.13\'s spelling of `key_added`, such as `"obsm.mine"`. With `True` nothing is stored, and the\n'
    "`embedding` and the `loadings` are returned as a named tuple.",
    "rng": "Scanpy 1.13's spelling of `random_state`.",
}
_KEYWORDS = {"fitted": "adata", "matched_symbols": "gene_symbols"}


def shared_docs(function: F) -> F:
    """Replace each docstring line `{name}` by that keyword and its description."""

    def expand(line: str) -> str:
        name = line.strip()[1:-1]
        if line.strip() != f"{{{name}}}" or name not in _SHARED:
            return line
        indent = line[: line.index("{")]
        return f"{indent}{_KEYWORDS.get(name, name)}\n" + textwrap.indent(_SHARED[name], indent + "    ")

    if function.__doc__:
        function.__doc__ = "\n".join(map(expand, function.__doc__.split("\n")))
    return function
