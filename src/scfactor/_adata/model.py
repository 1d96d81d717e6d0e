"""A fitted model: values by cell, by feature and for the whole, under the names that they are stored by.

A method's model declares its fields once. The reader and the writer go by those declarations, and all other code
asks the model.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from scfactor._adata.frames import spread
from scfactor._messages import check_option, unknown

if TYPE_CHECKING:
    from scfactor._adata.query import Query
    from scfactor._engine import Runtime

AFTER_JOINING = "That happens when objects are joined. Fit it again, or use the object from before."
MEASURES = {
    "specificity": "Specificity",
    "loading": "Loading",
    "weighted": "Weighted loading",
    "zscore": "Z-score",
    "expression": "Expression",
}
"""What genes can be ranked by."""
_HASHED_CELLS = 1000


@dataclass(eq=False)
class Field:
    """Vectors go to `obs` or `var` as `<key>_<name>`, and matrices to `obsm` or `varm`."""

    axis: str
    """"obs", "var", "uns" for an entry of `uns[key]`, or nothing for what is not stored."""
    name: str = ""
    """The stored name, if it is not the attribute's."""
    optional: bool = False
    """Whether it is `None`, and no error, in a model that lacks it."""
    fill: float = 0
    """What the genes get that were not fitted."""
    attribute: str = ""

    def __set_name__(self, _owner: type, attribute: str) -> None:
        self.attribute, self.name = attribute, self.name or attribute

    def __get__(self, model: Model | None, _owner: type) -> Any:
        return self if model is None else model.value_of(self)

    def __set__(self, _model: Model, _value: Any) -> None:
        raise AttributeError("A model is frozen. `with_values` makes another.")


class Model:
    """What all methods have. A projection is a model without the values by feature.

    A value that is a `partial` is computed when it is first asked for, so an object that has lost some of a fit still
    serves for the rest. A value without a field is only reported, in `uns[key]`.
    """

    has_usages: ClassVar[bool] = False
    """Whether the cells' values are non-negative usages rather than scores."""

    key = Field("")
    features = Field("")
    """All of the object, which every value by feature follows."""
    feature_modality = Field("")
    """For each of them, fitted or not, the position of its modality in the fit, or -1."""

    scores = Field("obs")
    in_fit = Field("obs", optional=True)
    novelty = Field("obs", optional=True)

    loadings = Field("var")
    mask = Field("var")
    zscore = Field("var", optional=True)
    expression = Field("var", optional=True)

    method = Field("uns")
    params = Field("uns")
    scores_key = Field("uns")
    design = Field("uns")
    n_genes = Field("uns")
    n_cells = Field("uns")
    n_iter = Field("uns")
    converged = Field("uns")
    objective = Field("uns")
    history = Field("uns", optional=True)
    effective_rank = Field("uns", optional=True)
    signal_rank = Field("uns", optional=True)
    explained = Field("uns", "variance_ratio")
    given_names = Field("uns", "component_names", optional=True)
    data_scale = Field("uns", optional=True)
    new_batches = Field("uns", optional=True)
    fit_id = Field("uns")
    """It tells a projection on this fit from one on another."""
    reference_key = Field("uns", optional=True)
    reference_id = Field("uns", optional=True)

    def __init__(self, **values: Any) -> None:
        self._values = values

    @classmethod
    def fields(cls) -> dict[str, Field]:
        return {name: field for name in dir(cls) if isinstance(field := getattr(cls, name), Field)}

    def value_of(self, field: Field) -> Any:
        value = self._values.get(field.attribute)
        if isinstance(value, partial):
            value = self._values[field.attribute] = value()
        if value is not None or field.optional:
            return value
        if self.is_projection:
            raise KeyError(f"{self.key!r} holds only scores. Ask the object with the fit for its {field.name}.")
        raise KeyError(f"The fit {self.key!r} is incomplete: {field.name!r} is gone. {AFTER_JOINING}")

    def stored_values(self) -> Iterator[tuple[Field, Any]]:
        """Of a model that was not read from an object."""
        fields = self.fields()
        for name, value in self._values.items():
            field = fields.get(name, Field("uns", name))
            if field.axis and value is not None:
                yield field, value

    def with_values(self, **values: Any) -> Self:
        return type(self)(**self._values | values)

    def placed(self, places: np.ndarray, n_features: int) -> Self:
        """From values for the fitted features to values for all of an object, in which they have these `places`."""
        fitted = self.with_values(mask=np.ones(len(places), bool), n_genes=len(places))
        digest = hashlib.sha256(
            self.scores[:: len(self.scores) // _HASHED_CELLS + 1].tobytes() + self.loadings.tobytes()
        )
        by_gene = {
            field.attribute: spread(values[places >= 0], places[places >= 0], n_features, field.fill)
            for field, values in fitted.stored_values()
            if field.axis == "var"
        }
        return fitted.with_values(fit_id=digest.hexdigest()[:16], **by_gene)

    def score(self, query: Query, runtime: Runtime) -> Self:
        """New cells under this fit."""
        raise NotImplementedError

    def joined(self, projection: Self, own: np.ndarray) -> Self:
        """With the cells of a projection too. Among all, `own` marks those that it had."""
        values = {"new_batches": projection.new_batches}
        for name, field in self.fields().items():
            if field.axis == "obs" and (ours := self.value_of(replace(field, optional=True))) is not None:
                values[name] = spread(ours, own, len(own), np.nan if ours.dtype.kind == "f" else 0)
                if (theirs := projection.value_of(replace(field, optional=True))) is not None:
                    values[name][~own] = theirs
        return self.with_values(**values)

    @property
    def is_projection(self) -> bool:
        return self.reference_key is not None

    @property
    def origin_id(self) -> str:
        """That of the fit whose components these are."""
        return self.reference_id or self.fit_id

    @property
    def known_design(self) -> Mapping[str, Any] | None:
        """A projection of format 1 or 2 has none."""
        return self.value_of(replace(Model.design, optional=True))

    @property
    def linear_scores(self) -> np.ndarray:
        """The scores that go with the loadings, also where the embedding is something else."""
        return self.scores

    @property
    def reference_points(self) -> np.ndarray | None:
        """The scores, if they are still whole. A projection needs them only for its novelty."""
        try:
            return self.scores if np.isfinite(self.linear_scores).all() and self.scores.any() else None
        except KeyError:
            return None

    @property
    def genes(self) -> np.ndarray:
        """Positions of the fitted features."""
        return np.flatnonzero(self.mask)

    @property
    def component_names(self) -> list[str]:
        if self.given_names is not None:
            return [str(name) for name in self.given_names]
        return [f"{self.key}_{index + 1}" for index in range(self.scores.shape[1])]

    def position_of(self, component: Any) -> int:
        """From its name, its name before it was given one, or its number from 1."""
        names = self.component_names
        if isinstance(component, str):
            plain = self.with_values(given_names=None).component_names
            if component not in names + plain:
                raise KeyError(unknown("component", component, names))
            return (names + plain).index(component) % len(names)
        if isinstance(component, bool) or not isinstance(component, Integral) or not 1 <= int(component) <= len(names):
            raise ValueError(f"components are names, or numbers from 1 to {len(names)}; got {component!r}.")
        return int(component) - 1

    @property
    def modalities(self) -> list[str]:
        """Their names. A fit of an undivided object has one, whose name is empty."""
        return [""]

    def modality_index(self, modality: str) -> int:
        if not any(self.modalities):
            raise ValueError(f"The fit {self.key!r} has no modalities. Leave out `modality`.")
        return self.modalities.index(check_option("modality", modality, self.modalities))

    def in_modality(self, modality: str | None) -> np.ndarray:
        """Marks the features of one modality, fitted or not, or all for `None`."""
        if modality is None:
            return np.ones(len(self.feature_modality), bool)
        return self.feature_modality == self.modality_index(modality)

    def layer(self, _modality: int) -> str | None:
        """The one that was fitted."""
        return self.params.get("layer")

    def cells_with(self, _modality: int) -> np.ndarray:
        """Marks those that have the modality."""
        return np.ones(len(self.scores), bool)

    @property
    def abundance(self) -> np.ndarray:
        """By feature: its mean in the fitted cells, or numbers in about that order."""
        return np.abs(self.loadings).sum(axis=1)

    @property
    def default_measure(self) -> str:
        return "loading"

    def measure(self, by: str | None) -> np.ndarray:
        """Features × components, by one of `MEASURES`."""
        by = check_option("by", self.default_measure if by is None else by, MEASURES)
        if by not in {"zscore", "expression"}:
            return self.loadings if by == "loading" else self._reweighted_loadings(by)
        if (values := getattr(self, by)) is None:
            raise KeyError(f"by={by!r} needs `sf.tl.rank_genes(adata, {self.key!r})` first.")
        return values

    def _reweighted_loadings(self, _by: str) -> np.ndarray:
        return self.loadings

    @property
    def uncertainties(self) -> Mapping[str, np.ndarray]:
        """Further tables of features × components, by name."""
        return {}
