"""`uns[key]["projection"]`, both ways. The names in quotes are the stored format, whatever the code calls them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from scfactor._engine.jit import plain
from scfactor._models.gmf.completion import Bridge, Completion
from scfactor._models.gmf.embedding.mixture import Mixture
from scfactor._models.gmf.embedding.pipeline import Embedding, RetiredStages, Shrinkage
from scfactor._models.gmf.embedding.profiles import Profiles
from scfactor._models.gmf.model.gauge import Gauge
from scfactor._models.gmf.result import Frame

Record = Mapping[str, Any]

# The stored name of each field, in the order of the fields.
_NAMES: dict[type, tuple[str, ...]] = {
    Gauge: ("shift", "forward", "backward"),
    Bridge: ("patterns", "information", "totals", "evidence"),
    Mixture: ("centres", "offsets", "temperature"),
    Shrinkage: ("centres", "to_axes", "from_axes", "ratios", "targets", "typical_information"),
    Profiles: ("genes", "weights", "depth", "ends", "projection", "origin"),
}


def frame_record(frame: Frame) -> Record:
    """Of a new fit. What only older formats have is not written."""
    return {
        "gauge": _record(Gauge, frame.gauge),
        "metric": frame.metric,
        "covariance": frame.covariance,
        "embedding": frame.embedding and _embedding_record(frame.embedding),
        "anchors": frame.anchors,
        "completion": frame.completion and _completion_record(frame.completion),
    }


def read_frame(record: Record) -> Frame:
    metric, covariance, anchors = (
        plain(record[name]) if name in record else None for name in ("metric", "covariance", "anchors")
    )
    if "populations" in record:
        # Formats 1 and 2 have clusters instead, with a temperature of a tenth of the variance within them.
        centres, _, temperature = _read(Mixture, record["populations"])
        covariance = np.cov(centres.T, bias=True) + temperature / 0.1 / centres.shape[1] * np.eye(centres.shape[1])
    embedding = _read_embedding(record["embedding"]) if "embedding" in record else None
    completion = _read_completion(record["completion"]) if "completion" in record else None
    return Frame(_read(Gauge, record["gauge"]), metric, covariance, embedding, anchors, completion)


def _record(kind: type, fields: Iterable[Any]) -> dict[str, Any]:
    return dict(zip(_NAMES[kind], fields, strict=True))


def _read(kind: type, record: Record) -> Any:
    return kind(*_values(record, *_NAMES[kind]))


def _values(record: Record, *names: str) -> Any:
    return [plain(record[name]) if np.ndim(record[name]) else float(record[name]) for name in names]


def _completion_record(completion: Completion) -> Record:
    bridges = _record(Bridge, map(np.array, zip(*completion.bridges, strict=True)))
    return bridges | {"targets": completion.targets, "batch": completion.batch, "metric": completion.metric}


def _read_completion(record: Record) -> Completion:
    bridges = list(map(Bridge, *_values(record, *_NAMES[Bridge])))
    return Completion(bridges, *_values(record, "targets", "batch", "metric"))


def _embedding_record(embedding: Embedding) -> Record:
    first, *later = (_record(Mixture, clusters) for clusters in embedding.passes)
    return {
        "shrinkage": _record(Shrinkage, embedding.shrinkage),
        "profiles": _record(Profiles, embedding.profiles) | {"radius": embedding.radius},
        "batches": first,
        "later_batches": {str(number): record for number, record in enumerate(later)},
        "origin": embedding.origin,
        "rotation": embedding.rotation,
    }


def _read_embedding(record: Record) -> Embedding:
    """Format 1 has every gene once, one pass over the batches, and no whitening. Before 3, `ends` is optional."""
    profiles, later, retired = record["profiles"], record.get("later_batches", {}), None
    n_genes, rank = profiles["projection"].shape
    defaults = {"weights": np.ones(n_genes, np.float32), "ends": np.array([n_genes])}
    profiles = {**defaults, **profiles, "depth": np.atleast_1d(profiles["depth"])}
    passes = [_read(Mixture, own) for own in (record["batches"], *(later[str(number)] for number in range(len(later))))]
    if "pull" in record:
        whitening = plain(record.get("whitening", np.eye(rank, dtype=np.float32)))
        retired = RetiredStages(whitening, _read(Mixture, record["neighbourhoods"]), *_values(record, "pull", "reach"))
    shrinkage, (origin, rotation) = _read(Shrinkage, record["shrinkage"]), _values(record, "origin", "rotation")
    return Embedding(shrinkage, _read(Profiles, profiles), float(profiles["radius"]), passes, origin, rotation, retired)
