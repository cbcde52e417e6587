"""A trained network, what it was trained for, and its file."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchfof._classifier.architecture import Architecture
from torchfof._classifier.channels import channels_of
from torchfof._classifier.grouping import Grouping
from torchfof._classifier.lattice import find_lattice
from torchfof._classifier.network import Network
from torchfof._classifier.tiles import logits_on_lattice
from torchfof._classifier.validity import warn_outside_training
from torchfof._data.definitions import as_definition
from torchfof._data.inputs import as_count
from torchfof._data.snapshot import Snapshot, particles_of
from torchfof._io.atomic import PathLike
from torchfof._io.snapshots.sample import DATA
from torchfof._io.tensor_file import read_tensors, write_tensors
from torchfof._ops.derivatives import (
    carries_derivative,
    raise_on_derivative,
    refuse_batch,
    tracked_tensor,
    unsupported,
)
from torchfof._ops.ragged import gather

FORMAT_VERSION = 2
SHIPPED = ("m200b", "mvir", "pm-m200b")


@contextlib.contextmanager
def _outside_transforms() -> Iterator[None]:
    """Suspends torch.func, whose wrappers would stay on a module made or moved inside it."""
    with torch._C._DisableFuncTorch():
        yield


def _derivative_guard(snapshot: Snapshot) -> Tensor | int:
    """Returns a zero that raises when it is differentiated by anything in the snapshot."""
    given = vars(snapshot) | (vars(snapshot.cosmology) if snapshot.cosmology else {})
    for name, value in given.items():
        refuse_batch(value, name)
    tracked = {
        name: tracked_tensor(value) for name, value in given.items() if carries_derivative(value)
    }
    if not tracked:
        return 0
    error = unsupported(
        f"differentiate a classifier by the snapshot's {', '.join(tracked)}",
        "give it snapshot.detach()",
    )
    zero: Tensor = raise_on_derivative(error, lambda *_: torch.zeros(()), *tracked.values())
    return zero


class Classifier(nn.Module):
    """Tells which particles are in haloes. `load_classifier` and `torchfof train` make one.

    Attributes:
        definition: the mass definition of its labels.
        info: its name, training config and fitted threshold; the `runs`, and the ranges of
            `spacing`, `scale_factor`, `w0`, `wa` and `omega_neutrino`, that it was trained on; and
            under `halos` the linking length `b` and the kind of `masses` of `find_halos_cnn`.
    """

    def __init__(self, network: Network, definition: str, info: dict[str, Any]) -> None:
        super().__init__()
        self.network, self.definition, self.info = network, as_definition(definition), info

    def _grouping(self) -> Grouping:
        return Grouping(**self.info.get("halos", {}))

    def logits(self, snapshot: Snapshot, *, tile: int | None = None) -> Tensor:
        """[N], each particle's log-odds of being in a halo, in the snapshot's order.

        The classifier moves to the snapshot's device. Gradients reach its weights only, and hold
        on to every tile's memory; use `predict` or `torch.no_grad` for a large box.

        Args:
            tile: lattice sites along a tile's side, without its overlap. It changes the memory
                and time taken, and not the result.

        Raises:
            ValueError: the IDs form no lattice, or the snapshot lacks an input.
            NotImplementedError: later, if a derivative by the snapshot is asked for.
        """
        device = particles_of(snapshot).positions.device
        zero, snapshot = _derivative_guard(snapshot), snapshot.detach()
        lattice = find_lattice(snapshot)
        warn_outside_training(self.info, snapshot, lattice.spacing)
        channels = channels_of(snapshot, lattice, self.network.architecture, self.definition)
        size = None if tile is None else as_count(tile, "tile")
        with _outside_transforms():
            self.network.to(device)
        logits = logits_on_lattice(self.network, channels, size).flatten()
        return gather(logits, lattice.site) + zero

    def predict(self, snapshot: Snapshot, *, tile: int | None = None) -> Tensor:
        """[N], probabilities, with members above 0.5; as `logits`, but without gradients."""
        with torch.no_grad():
            logits = self.logits(snapshot, tile=tile)
        return logits.sigmoid() + _derivative_guard(snapshot)

    def save(self, path: PathLike) -> None:
        """Writes a safetensors file, which `load_classifier` reads."""
        architecture = dataclasses.asdict(self.network.architecture)
        record = {"architecture": architecture, "definition": self.definition, "info": self.info}
        write_tensors(path, "weights", FORMAT_VERSION, self.network.state_dict(), record)


@_outside_transforms()
def load_classifier(
    source: PathLike = "m200b", *, device: torch.device | str | None = None
) -> Classifier:
    """The shipped "m200b", "mvir" or "pm-m200b", or a file of weights; in evaluation mode.

    The first two are for N-body runs, and the third is for the output of `simulate`.

    Raises:
        FileNotFoundError: `source` is neither a shipped name nor a file.
        ValueError: the file is damaged, or from a newer release.
    """
    if isinstance(source, str) and not Path(source).exists():
        with contextlib.suppress(ValueError):
            source = as_definition(source)
    path = DATA / f"{source}.safetensors" if source in SHIPPED else Path(source).expanduser()
    if path.is_dir() or path.suffix == ".ckpt":
        raise ValueError(f"{source} is no file of weights; a run keeps them in weights.safetensors")
    if not path.is_file():
        raise FileNotFoundError(f"{source} is no file, and not one of {', '.join(SHIPPED)}")
    tensors, record = read_tensors(path, "weights", FORMAT_VERSION)
    try:
        given = {
            k: tuple(v) if isinstance(v, list) else v for k, v in record["architecture"].items()
        }
        # So that a false size costs nothing, and no random number is drawn.
        with torch.device("meta"):
            network = Network(Architecture(**given))  # type: ignore[arg-type]
        network.load_state_dict(tensors, assign=True)
        classifier = Classifier(
            network, record["definition"], record["info"] | {"name": str(source)}
        )
        classifier._grouping()
    except (KeyError, TypeError, RuntimeError) as error:
        raise ValueError(
            f"{path} is damaged: its tensors do not fit its config ({error})"
        ) from error
    return classifier.to(device).eval()
