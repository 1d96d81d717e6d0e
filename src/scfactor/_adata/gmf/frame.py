"""`uns[key]["projection"]`, both ways. The names in quotes are the stored format, whatever the code calls them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scfactor._engine.jit import plain
from scfactor._models.gmf.completion import Bridge, Completion
from scfactor._models.gmf.embedding.mixture import Mixture
from scfactor._models.gmf.embedding.pipeline import Embedding
from scfactor._models.gmf.embedding.profiles import Profiles
from scfactor._models.gmf.embedding.shrinkage import Shrinkage
from scfactor._models.gmf.embedding.stages import Bend, Offsets, RetiredStages, Rotation
from scfactor._models.gmf.model.gauge import Gauge
from scfactor._models.gmf.result import Frame

Record = Mapping[str, Any]


def frame_record(frame: Frame) -> Record:
    gauge = frame.gauge
    return {
        "gauge": {"shift": gauge.shift, "forward": gauge.forward, "backward": gauge.backward},
        "metric": frame.metric,
        "populations": frame.populations and _mixture_record(frame.populations),
        "embedding": frame.embedding and _embedding_record(frame.embedding),
        "anchors": frame.anchors,
        "completion": frame.completion and _completion_record(frame.completion),
    }


def read_frame(record: Record) -> Frame:
    return Frame(
        Gauge(*_arrays(record["gauge"], "shift", "forward", "backward")),
        plain(record["metric"]) if "metric" in record else None,
        _read_mixture(record["populations"]) if "populations" in record else None,
        _read_embedding(record["embedding"]) if "embedding" in record else None,
        plain(record["anchors"]) if "anchors" in record else None,
        _read_completion(record["completion"]) if "completion" in record else None,
    )


def _completion_record(completion: Completion) -> Record:
    bridges = completion.bridges
    return {
        "patterns": np.array([bridge.pattern for bridge in bridges]),
        "information": np.array([bridge.information for bridge in bridges]),
        "totals": np.array([bridge.total for bridge in bridges]),
        "evidence": np.array([bridge.evidence for bridge in bridges]),
        "targets": completion.targets,
        "batch": completion.batch,
        "metric": completion.metric,
    }


def _read_completion(record: Record) -> Completion:
    bridges = list(map(Bridge, *_arrays(record, "patterns", "information", "totals", "evidence")))
    return Completion(bridges, *_arrays(record, "targets", "batch", "metric"))


def _arrays(record: Record, *names: str) -> Any:
    return [plain(record[name]) for name in names]


def _mixture_record(mixture: Mixture) -> Record:
    return {"centres": mixture.centres, "offsets": mixture.offsets, "temperature": mixture.temperature}


def _read_mixture(record: Record) -> Mixture:
    return Mixture(plain(record["centres"]), plain(record["offsets"]), float(record["temperature"]))


def _embedding_record(embedding: Embedding) -> Record:
    shrinkage, profiles = embedding.shrinkage, embedding.profiles
    first, *later = map(_mixture_record, embedding.offsets.passes)
    return {
        "shrinkage": {
            "centres": shrinkage.centres,
            "to_axes": shrinkage.to_axes,
            "from_axes": shrinkage.from_axes,
            "ratios": shrinkage.ratios,
            "targets": shrinkage.targets,
            "typical_information": shrinkage.typical_information,
        },
        "profiles": {
            "genes": profiles.genes,
            "depth": profiles.depths if len(profiles.depths) > 1 else profiles.depths[0],
            "ends": profiles.ends if len(profiles.ends) > 1 else None,
            "projection": profiles.projection,
            "origin": profiles.origin,
            "weights": profiles.weights,
            "radius": embedding.bend.radius,
        },
        "batches": first,
        "later_batches": {str(number): record for number, record in enumerate(later)},
        "origin": embedding.rotation.origin,
        "rotation": embedding.rotation.matrix,
    }


def _read_embedding(record: Record) -> Embedding:
    """Format 1 has every gene once, and one pass over the batches."""
    shrinkage, profiles, later = record["shrinkage"], record["profiles"], record.get("later_batches", {})
    passes = [record["batches"], *(later[str(number)] for number in range(len(later)))]
    return Embedding(
        shrinkage=Shrinkage(
            centres=plain(shrinkage["centres"]),
            to_axes=plain(shrinkage["to_axes"]),
            from_axes=plain(shrinkage["from_axes"]),
            ratios=plain(shrinkage["ratios"]),
            targets=plain(shrinkage["targets"]),
            typical_information=float(shrinkage["typical_information"]),
        ),
        profiles=Profiles(
            genes=plain(profiles["genes"]),
            weights=plain(profiles.get("weights", np.ones(len(profiles["projection"]), np.float32))),
            depths=np.atleast_1d(profiles["depth"]),
            ends=np.asarray(profiles.get("ends", [len(profiles["projection"])])),
            projection=plain(profiles["projection"]),
            origin=plain(profiles["origin"]),
        ),
        bend=Bend(float(profiles["radius"])),
        offsets=Offsets(tuple(map(_read_mixture, passes))),
        rotation=Rotation(*_arrays(record, "origin", "rotation")),
        retired=_read_retired_stages(record) if "pull" in record else None,
    )


def _read_retired_stages(record: Record) -> RetiredStages:
    """They are never written again. Format 1 has no whitening."""
    whitening = plain(record.get("whitening", np.eye(len(record["rotation"]), dtype=np.float32)))
    neighbourhoods = _read_mixture(record["neighbourhoods"])
    return RetiredStages(whitening, neighbourhoods, float(record["pull"]), float(record["reach"]))
