"""A trained network, what it was trained for, and its file."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchfof._classifier.architecture import Architecture
from torchfof._classifier.channels import Channels, channels_of
from torchfof._classifier.field_network import FieldNetwork
from torchfof._classifier.grouping import Grouping
from torchfof._classifier.interface import InputContext
from torchfof._classifier.lattice import find_lattice
from torchfof._classifier.motion import checked_velocities
from torchfof._classifier.network import Network
from torchfof._classifier.tiles import run_in_tiles
from torchfof._classifier.validity import warn_outside_training, with_assumed_background
from torchfof._data.definitions import as_definition
from torchfof._data.inputs import as_count
from torchfof._data.snapshot import Snapshot, particles_of
from torchfof._io.atomic import PathLike
from torchfof._io.snapshots.sample import DATA
from torchfof._io.tensor_file import read_tensors, write_tensors
from torchfof._ops.derivatives import (
    carries_derivative,
    outside_transforms,
    raise_on_derivative,
    refuse_batch,
    tracked_tensor,
    unsupported,
)
from torchfof._ops.ragged import gather

# Version 3 adds the continuous inputs, their network, and the ranges of Omega_m and sigma8.
FORMAT_VERSION = 3
SHIPPED = ("vnet-m200b", "pm-m200b", "m200b", "mvir")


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


def network_for(architecture: Architecture) -> Network | FieldNetwork:
    return FieldNetwork(architecture) if architecture.is_continuous else Network(architecture)


class Classifier(nn.Module):
    """Tells which particles are in haloes. `load_classifier` and `torchfof train` make one.

    Attributes:
        definition: the mass definition of its labels.
        info: its name, training config and fitted threshold; the `runs`, and the ranges of
            `spacing`, `scale_factor`, `omega_matter`, `sigma8`, `w0`, `wa` and `omega_neutrino`,
            that it was trained on; and under `halos` the linking length `b` and the kind of
            `masses` of `find_halos_cnn`.
    """

    def __init__(
        self, network: Network | FieldNetwork, definition: str, info: dict[str, Any]
    ) -> None:
        super().__init__()
        self.network, self.definition, self.info = network, as_definition(definition), info

    def _grouping(self) -> Grouping:
        return Grouping(**self.info.get("halos", {}))

    def _outputs(
        self, snapshot: Snapshot, tile: int | None, with_host: bool = False
    ) -> tuple[Tensor, InputContext]:
        """Returns the network's outputs [N, ...] in the snapshot's order, and their context."""
        network, positions = self.network, snapshot.positions
        size = None if tile is None else as_count(tile, "tile")
        lattice = find_lattice(snapshot)
        warn_outside_training(self.info, snapshot, lattice.spacing)
        with outside_transforms():
            network.to(positions.device)
        forward: Callable[[Channels], Tensor] = network
        if isinstance(network, FieldNetwork):
            checked_velocities(snapshot)
            snapshot = with_assumed_background(snapshot)
            # The network follows the snapshot's precision, and its own tensors stay as they are.
            tensors = dict(network.named_parameters()) | dict(network.named_buffers())
            tensors = {
                name: values.to(positions.dtype) if values.is_floating_point() else values
                for name, values in tensors.items()
            }
            forward = functools.partial(
                torch.func.functional_call, network, tensors, kwargs={"with_host": with_host}
            )
        context = InputContext(snapshot, lattice, network.architecture, self.definition)
        outputs = run_in_tiles(network, forward, channels_of(context, with_host), size)
        return gather(outputs.flatten(0, 2), lattice.site), context

    def logits(self, snapshot: Snapshot, *, tile: int | None = None) -> Tensor:
        """[N], each particle's log-odds of being in a halo, in the snapshot's order.

        The classifier moves to the snapshot's device. Gradients reach its weights. With continuous
        inputs, as "vnet-m200b" and "pm-m200b" have, they reach the particles and cosmology too.

        Args:
            tile: lattice sites along a tile's side, without its overlap. It changes the memory
                and time taken, and not the result.

        Raises:
            ValueError: the IDs form no lattice, or the snapshot lacks an input.
            NotImplementedError: later, if other weights are differentiated by the snapshot.
        """
        particles_of(snapshot)  # names a wrong type
        if self.network.architecture.is_continuous:
            return self._outputs(snapshot, tile)[0][:, 0]
        zero = _derivative_guard(snapshot)
        return self._outputs(snapshot.detach(), tile)[0] + zero

    def predict(self, snapshot: Snapshot, *, tile: int | None = None) -> Tensor:
        """[N], probabilities, with members above 0.5; as `logits`, but without gradients."""
        particles_of(snapshot)  # names a wrong type
        zero = _derivative_guard(snapshot)
        with torch.no_grad():
            logits = self.logits(snapshot.detach(), tile=tile)
        return logits.sigmoid() + zero

    def save(self, path: PathLike) -> None:
        """Writes a safetensors file, which `load_classifier` reads."""
        architecture = dataclasses.asdict(self.network.architecture)
        record = {"architecture": architecture, "definition": self.definition, "info": self.info}
        write_tensors(path, "weights", FORMAT_VERSION, self.network.state_dict(), record)


@outside_transforms()
def load_classifier(
    source: PathLike = "m200b", *, device: torch.device | str | None = None
) -> Classifier:
    """Loads shipped weights by name, or a file of them, in evaluation mode.

    "vnet-m200b" is for N-body runs, and "pm-m200b" for the output of `simulate`. Both prune the
    particles before anything is clustered. "m200b" and "mvir", for N-body runs, cluster first.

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
            network = network_for(Architecture(**given))  # type: ignore[arg-type]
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
