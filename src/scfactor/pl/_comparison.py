from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from scfactor._adata.comparison import KINDS, values_by_sample
from scfactor._adata.frames import as_names
from scfactor._adata.stored import load_comparison
from scfactor._docs import shared_docs
from scfactor._messages import check_number, check_option, listing, unknown
from scfactor.pl import _canvas as canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap

_SHOWN_GENES, _SHOWN_GROUPS, _NAMED_POINTS = 30, 12, 8


@shared_docs
def comparison(
    adata: AnnData,
    names: str | Sequence[str] | None = None,
    key: str | None = None,
    *,
    kind: str | None = None,
    style: str | None = None,
    groups: str | Sequence[str] | None = None,
    contrast: str | None = None,
    modality: str | None = None,
    alpha: float = 0.05,
    cmap: Colormap | str | None = None,
    ax: canvas.Target = None,
    show: bool | None = None,
) -> canvas.Drawn:
    """The effects that :func:`scfactor.tl.compare` found, or the samples behind one of them.

    Parameters
    ----------
    adata
        An object that holds a comparison.
    names
        Components, genes or, for abundances, groups. By default all components, or the 30 most significant genes.
    key
        The comparison's `key_added`.
    kind
        `"component"`, `"abundance"` or `"gene"`. By default the first of these that has the `names`.
    style
        `"heatmap"` shows the effects as groups × names, with a dot on the significant ones and grey for no test.
        `"volcano"` shows effects against p-values. `"samples"` shows one name, with a dot for each sample and a line
        through each pair. The default is `"samples"` for one name, and otherwise `"heatmap"`.
    groups
        The groups to show. A volcano and the samples have a panel for each, by default for the first 12.
    contrast
        One of the table's, by default the first.
    modality
        Only the features of this modality.
    alpha
        The adjusted p-value below which a test counts as significant.
    {cmap}
    {ax}
    {show}

    Returns
    -------
    The axes, unless they are shown.

    Examples
    --------
    >>> import scfactor as sf
    >>> adata = sf.datasets.simulate(1200, 100, n_batches=6)
    >>> adata.obs["treated"] = adata.obs["batch"].cat.codes > 2
    >>> sf.tl.compare(adata, "treated", sample_key="batch")
    >>> ax = sf.pl.comparison(adata, style="volcano", show=False)
    """
    (record, units), alpha = load_comparison(adata, key), check_number("alpha", alpha)
    default = "samples" if isinstance(names, str) else "heatmap"
    style = check_option("style", style or default, ("heatmap", "volcano", "samples"))
    table = record["table"]
    table = _rows(table, "contrast", contrast or table.sort_values("contrast")["contrast"].iloc[0])
    if kind is None and style == "volcano" and (table["kind"] == "gene").any() and names is None:
        kind = "gene"
    if modality is not None:
        table = _rows(table if "modality" in table else table.assign(modality=None), "modality", modality)
    table = _rows(table if kind is None else _rows(table, "kind", check_option("kind", kind, KINDS)), "name", names)
    table = _rows(table[table["kind"] == table["kind"].iloc[0]], "group", groups)
    order = as_names(groups) or [name for name in record["groups"] if name in set(table["group"])]
    order, unit = [str(name) for name in order], _unit(record, table["kind"].iloc[0])
    if style == "heatmap":
        names = record["components"]["names"] if names is None and table["kind"].iloc[0] == "component" else names
        return canvas.finish([_heatmap(ax, table, order, as_names(names), unit, alpha, cmap)], ax, show)
    if groups is None:
        order = order[: canvas.n_panels(ax, _SHOWN_GROUPS)]
    if style == "volcano":
        parts = {name: table[table["group"] == name] for name in order}
        parts = parts if table["kind"].iloc[0] != "abundance" else {"Abundance": table}
        axes = canvas.panels(ax, len(parts), 3.4, 3.1)
        for panel, (name, own) in zip(axes, parts.items(), strict=True):
            _volcano(panel, own, name, unit, alpha)
        return canvas.finish(axes, ax, show)
    if len(set(_labels(table))) > 1:
        raise ValueError(f"style='samples' shows one name, but these are chosen: {listing(set(_labels(table)), 4)}.")
    values, axes = values_by_sample(adata, record, units, table.iloc[0]), canvas.panels(ax, len(order), 2.5, 2.9)
    for panel, name in zip(axes, order, strict=True):
        _samples(panel, record, values[list(record["groups"]).index(name)], table[table["group"] == name].iloc[0])
    return canvas.finish(axes, ax, show)


def _rows(table: pd.DataFrame, column: str, wanted: Any) -> pd.DataFrame:
    names, tested = [str(name) for name in as_names(wanted)], table[column].dropna().unique()
    if absent := [name for name in names if name not in tested]:
        raise KeyError(unknown(f"or untested {column}", absent[0], tested))
    return table[table[column].isin(names)] if names else table


def _labels(table: pd.DataFrame) -> pd.Series:
    """With the modality, where two have a feature of that name."""
    names = table["name"].astype(str)
    if "modality" not in table:
        return names
    modalities = table["modality"].astype(str)
    return names.mask(modalities.groupby(names).transform("nunique") > 1, names + " (" + modalities + ")")


def _unit(record: Mapping[str, Any], kind: str) -> str:
    if kind == "component":
        return f"Change in mean {'share' if record['components']['are_shares'] else 'score'}"
    return "log2 fold change" if kind == "gene" else "log2 odds ratio"


def _heatmap(
    ax: canvas.Target, table: pd.DataFrame, groups: list[str], names: list[str], unit: str, alpha: float, cmap: Any
) -> Axes:
    kind, labels = table["kind"].iloc[0], _labels(table)
    if kind == "abundance":
        labels, columns = pd.Series("abundance", table.index), ["abundance"]
    elif names:
        columns = [label for name in names for label in labels[table["name"] == name].unique()]
    else:
        best = labels.unique()[:_SHOWN_GENES]
        columns = table["effect"].groupby(labels).mean()[best].sort_values().index.tolist()
    cells = table.assign(label=labels, group=table["group"].astype(str)).drop_duplicates(["group", "label"])
    effects, adjusted = (
        cells.pivot(index="group", columns="label", values=name).reindex(index=groups, columns=columns).to_numpy(float)
        for name in ("effect", "pval_adj")
    )
    scale, title = canvas.colours(True, np.nanmax(np.abs(effects)), cmap), canvas.shorten(table["contrast"].iloc[0])
    panel = canvas.heatmap(ax, effects, groups, columns, scale, unit, title=title, x=f"• adjusted p < {alpha:g}")
    panel.set_facecolor("#cccccc")
    y, x = np.nonzero(adjusted < alpha)
    panel.scatter(x, y, s=14, c="black", edgecolors="white", linewidths=0.5)
    return panel


def _volcano(panel: Axes, table: pd.DataFrame, title: str, unit: str, alpha: float) -> None:
    x, y, called = table["effect"].to_numpy(), -np.log10(table["pval"].clip(1e-300)), table["pval_adj"] < alpha
    colours = np.where(called, np.where(x > 0, canvas.ORANGE, canvas.BLUE), "#bbbbbb")
    panel.scatter(x, y, s=canvas.point_size(None, len(x) * 2), c=colours, linewidths=0, rasterized=True)
    reach, top = 1.35 * np.abs(x).max() or 1, 1.08 * y.max() or 1
    panel.set(xlim=(-reach, reach), ylim=(0, top))
    panel.locator_params("x", nbins=4)
    named: list[tuple[float, float]] = []
    for name, *place in zip(_labels(table)[called], x[called], y[called], strict=True):
        is_free = all(abs(place[0] - x0) > 0.5 * reach or abs(place[1] - y0) > 0.05 * top for x0, y0 in named)
        if is_free and len(named) < _NAMED_POINTS:
            text = f" {canvas.shorten(name, 14)} "
            fits_outside = abs(place[0]) / reach + 0.04 * len(text) < 1
            side = "left" if (place[0] > 0) == fits_outside else "right"
            panel.text(place[0], place[1], text, ha=side, va="center", fontsize=7, parse_math=False)
            named.append((place[0], place[1]))
    canvas.label(
        panel, canvas.shorten(title, 28), f"{unit}, {canvas.shorten(table['contrast'].iloc[0], 24)}", "−log10 p"
    )


def _samples(panel: Axes, record: Mapping[str, Any], values: np.ndarray, row: pd.Series) -> None:
    samples = record["samples"]
    condition, has_levels = samples["condition"], isinstance(samples["condition"].dtype, pd.CategoricalDtype)
    x = condition.cat.codes.to_numpy(float) if has_levels else condition.to_numpy()
    if "pair" in samples:
        for own in samples.groupby("pair").indices.values():
            own = own[np.argsort(x[own])]
            panel.plot(x[own], values[own], color="#bbbbbb", lw=0.8, zorder=1)
    elif has_levels:
        x = x + np.random.default_rng(0).uniform(-0.12, 0.12, len(x))
    colours = np.where(condition.cat.codes > 0, canvas.ORANGE, canvas.BLUE) if has_levels else canvas.BLUE
    panel.scatter(x, values, s=22, c=colours, linewidths=0, zorder=2, clip_on=False)
    name, of_shares = canvas.shorten(row["name"], 18), record.get("components", {}).get("are_shares")
    meanings = {"abundance": "Share of the cells", "gene": f"{name}, counts per million"}
    y = meanings.get(row["kind"], f"{name}, mean {'share' if of_shares else 'score'}")
    title = f"{canvas.shorten(row['group'], 22)}\nadjusted p = {row['pval_adj']:.2g}"
    if len(record["table"]["contrast"].cat.categories) > 1:
        title += f"\n{canvas.shorten(row['contrast'], 22)}"
    canvas.label(panel, title, canvas.shorten(record["params"]["condition"], 24), y)
    if row["kind"] != "component" or of_shares:
        panel.set_ylim(bottom=0)
    if has_levels:
        panel.set_xlim(-0.5, len(condition.cat.categories) - 0.5)
        canvas.name_ticks(panel, "x", condition.cat.categories)
