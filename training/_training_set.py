"""A training set: one HDF5 file a box, with the network's channels and labels on the lattice."""

import dataclasses
import functools
import glob
import hashlib
import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchfof._classifier.channels import channels_of
from torchfof._classifier.interface import InputContext
from torchfof._classifier.lattice import find_lattice
from torchfof._classifier.validity import conditions_of, run_of, with_assumed_background
from torchfof._data.snapshot import Snapshot
from torchfof._io.hdf5 import attributes, check_version, create_hdf5, open_hdf5
from torchfof._io.snapshots.noise import read_noise
from torchfof._io.snapshots.reader import SnapshotFile, read_snapshot
from torchfof._progress import progress_bar
from torchfof._simulation.simulate import simulate

from ._config import Config, Simulation, Source
from ._field_loss import host_targets
from ._labels import Labels, fof_halos, labels_beside
from ._twins import cheap_run, labels_for, with_initial_sigma8

# Version 2 adds `host`, which only the sets for continuous inputs have.
FORMAT_VERSION = 2


@dataclass(frozen=True)
class _Example:
    load: Callable[[], Snapshot]
    twin: Path | None
    labels: Path | None
    cache_key: list[Any]
    """The box's cache key, which changes whenever the particles or their labels do."""


def _file_stamps(files: Iterable[Path | None]) -> list[Any]:
    existing = (file.resolve() for file in files if file is not None and file.exists())
    return [[str(file), file.stat().st_size, file.stat().st_mtime_ns] for file in existing]


def _simulated(run: Simulation, phases: int | Path) -> Snapshot:
    if isinstance(phases, Path):
        noise = read_noise(phases)
        if run.particles not in (Simulation.model_fields["particles"].default, len(noise)):
            raise ValueError(f"{phases} holds {len(noise)}^3 values; drop `particles`")
    else:
        noise = torch.randn((run.particles,) * 3, generator=torch.Generator().manual_seed(phases))
    universe: dict[str, Any] = dict(run.universe.items())
    universe |= {"steps": run.steps, "mesh_factor": run.mesh_factor}
    snapshot: Snapshot = simulate(noise, run.box_size, **universe)
    return snapshot


def _read(path: Path) -> Snapshot:
    return with_initial_sigma8(read_snapshot(path), path)


def _labels_of(snapshot: Path, source: Source, root: Path) -> Path | None:
    if source.labels is None:
        return labels_beside(snapshot)
    return None if source.labels == "so" else root / Path(source.labels).expanduser()


def _runs(run: Simulation, root: Path) -> Iterator[tuple[Callable[[], Snapshot], list[Any]]]:
    """Yields a function that simulates each run, and the run's cache key."""
    # Without `universe`, the key is the one that named the training sets of config format 1.
    unused = {"seeds", "noise", "initial_conditions", *([] if run.universe else ["universe"])}
    settings = run.model_dump(exclude=unused)
    if run.noise is not None:
        noise = root / Path(run.noise).expanduser()
        yield functools.partial(_simulated, run, noise), [settings, _file_stamps([noise])]
    for seed in run.seeds or []:
        yield functools.partial(_simulated, run, seed), [settings, seed]


def _matching(name: str, root: Path, source: Source) -> list[Path]:
    pattern = str(Path(name).expanduser())
    names = sorted(glob.glob(pattern, root_dir=root))  # noqa: PTH207
    if not names and "*" in pattern:
        raise FileNotFoundError(f"no snapshot matches {root / pattern}; set data.root=FOLDER")
    has_own_cheap_run = source.simulate is not None and source.simulate.initial_conditions
    has_one_twin = source.twin is not None and not has_own_cheap_run
    if len(names) > 1 and (has_one_twin or source.labels not in (None, "so")):
        raise ValueError(f"{pattern} matches several snapshots; list each with its labels or twin")
    return [root / name for name in names or [pattern]]


def _examples(source: Source, root: Path) -> Iterator[_Example]:
    for twin in [None] if source.twin is None else _matching(source.twin, root, source):
        yield from _examples_with(twin, source, root)


def _examples_with(twin: Path | None, source: Source, root: Path) -> Iterator[_Example]:
    labels, twin_key = None, []
    if twin is not None:
        files, labels = SnapshotFile(twin).contents.inputs, _labels_of(twin, source, root)
        twin_key = _file_stamps([*files, labels])
    if (run := source.simulate) is not None and twin is not None and run.initial_conditions:
        start = twin.parent / run.initial_conditions
        rerun = functools.partial(cheap_run, start, twin, run.steps, run.mesh_factor)
        yield _Example(
            rerun, twin, labels, [run.steps, run.mesh_factor, _file_stamps([start]), *twin_key]
        )
        return
    if source.simulate is not None:
        for load, cache_key in _runs(source.simulate, root):
            yield _Example(load, twin, labels, [*cache_key, *twin_key])
        return
    for path in _matching(source.snapshot or "", root, source):
        files = SnapshotFile(path).contents.inputs
        labels = labels if twin is not None else _labels_of(path, source, root)
        cache_key = [*_file_stamps([*files, labels]), *twin_key]
        yield _Example(functools.partial(_read, path), twin, labels, cache_key)


def _labeled(example: _Example, definition: str) -> tuple[Snapshot, Labels]:
    snapshot = example.load()
    twin = None if example.twin is None else _read(example.twin)
    return snapshot, labels_for(snapshot, twin, example.labels, definition)


def validation_boxes(config: Config) -> Iterator[tuple[Snapshot, Labels]]:
    for source in config.data.validation:
        for example in _examples(source, Path(config.data.root).expanduser()):
            yield _labeled(example, config.definition)


def _write_example(example: _Example, config: Config, path: Path) -> None:
    snapshot, labels = _labeled(example, config.definition)
    lattice = find_lattice(snapshot)
    member = labels.member[lattice.order.numpy()]
    complete = with_assumed_background(snapshot) if config.model.is_continuous else snapshot
    context = InputContext(complete, lattice, config.model, config.definition)
    channels = channels_of(context)
    sites, details = channels.sites.numpy(), channels.details.numpy()
    index = channels.detail_index.numpy()
    rows = channels.sites.flatten(0, 2).numpy(), details
    linked = np.asarray(fof_halos(snapshot).labels) >= 0
    header = {
        "Format": "torchfof training set",
        "FormatVersion": FORMAT_VERSION if config.model.is_continuous else 1,
        "Definition": config.definition,
        "Architecture": json.dumps(dataclasses.asdict(config.model)),
        "Run": run_of(snapshot),
        "FofOutcomes": np.bincount(2 * labels.member + linked, minlength=4),
        "Counts": np.concatenate([np.full(part.shape[1], len(part)) for part in rows]),
        "Sums": np.concatenate([part.sum(0, np.float64) for part in rows]),
        "Squares": np.concatenate([np.square(part).sum(0, np.float64) for part in rows]),
        **conditions_of(snapshot, lattice.spacing),
    }
    with create_hdf5(path) as file:
        file.create_group("Header").attrs.update(header)
        file["member"], file["in_doubt"] = member.reshape(index.shape), index >= 0
        if config.model.is_continuous:
            file["host"] = host_targets(labels, context).reshape(*index.shape, -1)
        shape = (*index.shape, sites.shape[-1] + details.shape[-1])
        dense = file.create_dataset("channels", shape, np.float32)
        padded = np.concatenate([details, np.zeros((1, details.shape[1]), np.float32)])
        for plane in range(lattice.side):
            dense[plane] = np.concatenate([sites[plane], padded[index[plane]]], -1)


def prepare(config: Config) -> tuple[list[Path], list[Path]]:
    """Writes the files that are not there yet, and returns those for training and validation."""
    root, folder = Path(config.data.root).expanduser(), Path(config.output).expanduser() / "data"
    model = config.model
    recipe = [config.definition, model.inputs, model.radii, model.uphill_radius]
    recipe += [getattr(model, key) for entry in model.entries for key in entry.cache_keys]

    def path_of(example: _Example) -> Path:
        digest = hashlib.sha256(json.dumps([recipe, example.cache_key]).encode()).hexdigest()
        return folder / f"{digest[:16]}.hdf5"

    train, validation = (
        {path_of(example): example for source in sources for example in _examples(source, root)}
        for sources in (config.data.train, config.data.validation)
    )
    if train.keys() & validation.keys():
        raise ValueError("a box is in both data.train and data.validation; keep it in one")
    folder.mkdir(parents=True, exist_ok=True)
    missing = {path: example for path, example in (train | validation).items() if not path.exists()}
    with progress_bar("Preparing", len(missing), "boxes") as bar:
        for path, example in missing.items():
            _write_example(example, config, path)
            bar.update()
    return list(train), list(validation)


def header_of(path: Path) -> dict[str, Any]:
    with open_hdf5(path) as file:
        header = attributes(file, "Header")
        check_version(path, header, "training set", FORMAT_VERSION)
        # Release 0.2 and earlier have these two under other names.
        older = {"spacing": header.get("Spacing"), "scale_factor": header.get("Time")}
        known = {name: value for name, value in older.items() if value and np.isfinite(value)}
        return known | header | {"Side": len(file["member"])}


def fof_score(paths: list[Path]) -> float | None:
    """The F1 of plain FoF over these boxes. None if a box's file does not hold its outcomes."""
    headers = [header_of(path) for path in paths]
    if not all("FofOutcomes" in header for header in headers):
        return None
    _, false_positives, false_negatives, true_positives = np.sum(
        [header["FofOutcomes"] for header in headers], 0
    )
    return float(
        2 * true_positives / max(2 * true_positives + false_positives + false_negatives, 1)
    )


def layout_of(path: Path) -> list[dict[str, Any]]:
    """Locates a file's arrays for `np.memmap`, which reads crops far faster than HDF5."""
    with open_hdf5(path) as file:
        parts = (file[name] for name in ("channels", "in_doubt", "member", "host") if name in file)
        layout = [{"dtype": p.dtype, "shape": p.shape, "offset": p.id.get_offset()} for p in parts]
    if any(part["offset"] is None for part in layout):
        raise ValueError(f"{path} has been compressed; delete it, and it will be prepared again")
    return layout
