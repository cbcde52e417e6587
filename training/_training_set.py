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
from torchfof._classifier.lattice import find_lattice
from torchfof._classifier.validity import run_of
from torchfof._data.cosmology import beyond_lcdm
from torchfof._data.snapshot import Snapshot
from torchfof._io.hdf5 import attributes, check_version, create_hdf5, open_hdf5
from torchfof._io.snapshots.noise import read_noise
from torchfof._io.snapshots.reader import SnapshotFile, read_snapshot
from torchfof._progress import progress_bar
from torchfof._simulation.simulate import simulate

from ._config import Config, Simulation, Source
from ._labels import fof_halos, labels_beside
from ._twins import labels_for

FORMAT_VERSION = 1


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
    return simulate(noise, run.box_size, steps=run.steps, mesh_factor=run.mesh_factor, **universe)


def _labels_of(snapshot: Path, source: Source, root: Path) -> Path | None:
    if source.labels is None:
        return labels_beside(snapshot)
    return None if source.labels == "so" else root / Path(source.labels).expanduser()


def _runs(run: Simulation, root: Path) -> Iterator[tuple[Callable[[], Snapshot], list[Any]]]:
    """Yields a function that simulates each run, and the run's cache key."""
    # Without `universe`, the key is the one that named the training sets of config format 1.
    settings = run.model_dump(exclude={"seeds", "noise", *([] if run.universe else ["universe"])})
    if run.noise is not None:
        noise = root / Path(run.noise).expanduser()
        yield functools.partial(_simulated, run, noise), [settings, _file_stamps([noise])]
    for seed in run.seeds or []:
        yield functools.partial(_simulated, run, seed), [settings, seed]


def _examples(source: Source, root: Path) -> Iterator[_Example]:
    twin, labels, twin_key = None, None, []
    if source.twin is not None:
        twin = root / Path(source.twin).expanduser()
        files, labels = SnapshotFile(twin).contents.inputs, _labels_of(twin, source, root)
        twin_key = _file_stamps([*files, labels])
    if source.simulate is not None:
        for load, cache_key in _runs(source.simulate, root):
            yield _Example(load, twin, labels, [*cache_key, *twin_key])
        return
    pattern = str(Path(source.snapshot or "").expanduser())
    names = sorted(glob.glob(pattern, root_dir=root))  # noqa: PTH207
    if not names and "*" in pattern:
        raise FileNotFoundError(f"no snapshot matches {root / pattern}; set data.root=FOLDER")
    if len(names) > 1 and (twin is not None or source.labels not in (None, "so")):
        raise ValueError(f"{pattern} matches several snapshots; list each with its labels or twin")
    for path in (root / name for name in names or [pattern]):
        files = SnapshotFile(path).contents.inputs
        labels = labels if twin is not None else _labels_of(path, source, root)
        cache_key = [*_file_stamps([*files, labels]), *twin_key]
        yield _Example(functools.partial(read_snapshot, path), twin, labels, cache_key)


def _write_example(example: _Example, config: Config, path: Path) -> None:
    snapshot = example.load()
    lattice = find_lattice(snapshot)
    twin = None if example.twin is None else read_snapshot(example.twin)
    labels = labels_for(snapshot, twin, example.labels, config.definition)
    member = labels.member[lattice.order.numpy()]
    channels = channels_of(snapshot, lattice, config.model, config.definition)
    sites, details = channels.sites.numpy(), channels.details.numpy()
    index = channels.detail_index.numpy()
    rows = sites.reshape(-1, sites.shape[-1]), details
    linked = np.asarray(fof_halos(snapshot).labels) >= 0
    header = {
        "Format": "torchfof training set",
        "FormatVersion": FORMAT_VERSION,
        "Definition": config.definition,
        "Architecture": json.dumps(dataclasses.asdict(config.model)),
        "Spacing": lattice.spacing,
        "Time": snapshot.scale_factor or np.nan,
        "Run": run_of(snapshot),
        "FofOutcomes": np.bincount(2 * labels.member + linked, minlength=4),
        "Counts": np.concatenate([np.full(part.shape[1], len(part)) for part in rows]),
        "Sums": np.concatenate([part.sum(0, np.float64) for part in rows]),
        "Squares": np.concatenate([np.square(part).sum(0, np.float64) for part in rows]),
        **(beyond_lcdm(snapshot.cosmology) if snapshot.cosmology else {}),
    }
    with create_hdf5(path) as file:
        file.create_group("Header").attrs.update(header)
        file["member"], file["in_doubt"] = member.reshape(index.shape), index >= 0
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
        return header | {"Side": len(file["member"])}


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
        parts = (file[name] for name in ("channels", "in_doubt", "member"))
        layout = [{"dtype": p.dtype, "shape": p.shape, "offset": p.id.get_offset()} for p in parts]
    if any(part["offset"] is None for part in layout):
        raise ValueError(f"{path} has been compressed; delete it, and it will be prepared again")
    return layout
