"""Scores a classifier beside plain FoF and overdensity haloes."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from torchfof._classifier.classifier import Classifier, load_classifier
from torchfof._classifier.field import halo_field
from torchfof._classifier.pipeline import halos_of
from torchfof._data.halo_field import UNFITTED_SELF_PAIRS
from torchfof._data.snapshot import Snapshot
from torchfof._io.atomic import PathLike, atomic_path, check_output_path
from torchfof._io.snapshots.reader import SnapshotFile
from torchfof._progress import progress_bar

from ._field_scores import compare_field, field_scores
from ._labels import MIN_MEMBERS, Labels, fof_halos, labels_beside, overdensity_halos
from ._report import write_report
from ._scores import MethodResult, scores_of
from ._twins import labels_for

FORMAT_VERSION = 1


def _run_methods(
    snapshot: Snapshot, classifier: Classifier, labels: Labels
) -> dict[str, MethodResult]:
    probability = classifier.predict(snapshot)
    overdense = overdensity_halos(snapshot, classifier.definition)
    assert isinstance(snapshot.box_size, float)
    assert snapshot.masses is not None
    catalogs = {
        "cnn": halos_of(snapshot, classifier, probability, None, MIN_MEMBERS),
        "fof": fof_halos(snapshot),
        "so": overdense,
    }
    shared = snapshot.box_size, snapshot.positions.cpu().numpy(), snapshot.masses[0].item(), labels
    results = {}
    for name, catalog in catalogs.items():
        assert catalog.labels is not None
        score = probability if name == "cnn" else (catalog.labels >= 0).float()
        results[name] = MethodResult(*shared, score.cpu().numpy(), catalog.to("cpu"))
    return results


def evaluate_files(
    sources: Sequence[SnapshotFile],
    classifier: Classifier,
    output: PathLike,
    labels: Sequence[PathLike] | None,
    device: torch.device | str,
    twins: Sequence[SnapshotFile] | None = None,
) -> dict[str, Any]:
    if twins is not None and len(twins) != len(sources):
        raise ValueError(
            f"there are {len(twins)} twins for {len(sources)} snapshots; give one each"
        )
    labeled = twins or sources
    names = [labels_beside(source.path) for source in labeled] if labels is None else list(labels)
    names = names * len(sources) if names == ["so"] else names
    if len(names) != len(sources) or not sources:
        raise ValueError(
            f"there are {len(names)} labels for {len(sources)} snapshots; give one each"
        )
    folder = Path(output).expanduser()
    inputs = [path for source in (*sources, *labeled) for path in source.contents.inputs]
    folder.mkdir(parents=True, exist_ok=True)
    metrics, report = (
        check_output_path(folder / name, inputs) for name in ("metrics.json", "report.pdf")
    )

    runs, fields = [], []
    with progress_bar("Evaluating", len(sources), "snapshots") as bar:
        for source, twin, name in zip(sources, labeled, names, strict=True):
            snapshot, origin = source.read(), None if name == "so" else Path(name)
            full = twin.read() if twins else None
            truth = labels_for(snapshot, full, origin, classifier.definition)
            runs.append(_run_methods(snapshot.to(device), classifier, truth))
            if classifier.network.architecture.is_continuous:
                with torch.no_grad():
                    fields.append(compare_field(halo_field(snapshot.to(device), classifier), truth))
            bar.update()
    methods = {method: [run[method] for run in runs] for method in runs[0]}
    per_snapshot = [{method: scores_of([box]) for method, box in run.items()} for run in runs]
    overall = (
        per_snapshot[0] if len(runs) == 1 else {name: scores_of(methods[name]) for name in methods}
    )
    results: dict[str, Any] = {
        "format": "torchfof evaluation",
        "format_version": FORMAT_VERSION,
        "definition": classifier.definition,
        "weights": classifier.info.get("name"),
        "all": overall,
        "snapshots": [
            {"snapshot": str(source.path)}
            | ({"twin": str(twin.path)} if twins else {})
            | {"labels": str(name), **scores}
            for source, twin, name, scores in zip(
                sources, labeled, names, per_snapshot, strict=True
            )
        ],
    }
    if fields:
        self_pairs = list(classifier.info.get("self_pairs", UNFITTED_SELF_PAIRS))
        results["field"] = field_scores(fields, self_pairs)
        for scores, comparison in zip(results["snapshots"], fields, strict=True):
            scores["field"] = field_scores([comparison], self_pairs)
    with atomic_path(metrics) as temporary:
        temporary.write_text(json.dumps(results, indent=2, allow_nan=False) + "\n")
    write_report(methods, results, report)
    return results


def _as_sequence(paths: PathLike | Sequence[PathLike]) -> Sequence[PathLike]:
    return [paths] if isinstance(paths, str | os.PathLike) else paths


def evaluate(
    snapshots: PathLike | Sequence[PathLike],
    classifier: Classifier | PathLike,
    output: PathLike,
    *,
    labels: PathLike | Sequence[PathLike] | None = None,
    device: torch.device | str = "cpu",
    twins: PathLike | Sequence[PathLike] | None = None,
) -> dict[str, Any]:
    """Writes metrics.json, which it also returns, and report.pdf into the folder `output`.

    Args:
        labels: for each snapshot a labels file, ROCKSTAR's binary output, or "so". By default,
            labels_NNN.hdf5 beside each.
        twins: for each snapshot of a cheap run, that of a full run with the same phases. The labels
            are then the twin's.

    Raises:
        ValueError: labels or twins do not go with their snapshots.
    """
    model = classifier if isinstance(classifier, Classifier) else load_classifier(classifier)
    sources = [SnapshotFile(path) for path in _as_sequence(snapshots)]
    full = None if twins is None else [SnapshotFile(path) for path in _as_sequence(twins)]
    names = None if labels is None else _as_sequence(labels)
    return evaluate_files(sources, model, output, names, device, full)
