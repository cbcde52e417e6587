"""A trained network, what it was trained for, and its file."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchfof._classifier.architecture import Architecture
from torchfof._classifier.channels import channels_of
from torchfof._classifier.lattice import find_lattice
from torchfof._classifier.network import Network
from torchfof._classifier.tiles import logits_on_lattice
from torchfof._data.inputs import as_count
from torchfof._data.snapshot import Snapshot, particles_of
from torchfof._io.atomic import PathLike
from torchfof._io.sample import DATA
from torchfof._io.tensor_file import read_tensors, write_tensors

FORMAT_VERSION = 1
SHIPPED = ("m200b", "mvir")


class Classifier(nn.Module):
    """Tells which particles are in haloes. `load_classifier` and `torchfof train` make one.

    Attributes:
        definition: the mass definition of its labels.
        info: its name, training config, fitted threshold, and the ranges of `spacing` and
            `scale_factor` that it was trained on.
    """

    def __init__(self, network: Network, definition: str, info: dict[str, Any]) -> None:
        super().__init__()
        self.network, self.definition, self.info = network, definition, info

    def _warn_outside_training(self, spacing: float, scale_factor: float | None) -> None:
        for name, value in (("spacing", spacing), ("scale_factor", scale_factor)):
            low, high = self.info.get(name, (0, torch.inf))
            if value is not None and not 0.95 * low <= value <= 1.05 * high:
                as_z = f" (redshift {1 / value - 1:.3g})" if name == "scale_factor" else ""
                warnings.warn(
                    f"this snapshot's {name} of {value:.3g}{as_z} is outside the {low:.3g} to "
                    f"{high:.3g} that the classifier was trained on; rely on it only if it scores "
                    "well in `torchfof evaluate`, or train one for this snapshot",
                    stacklevel=3,
                )

    def logits(self, snapshot: Snapshot, *, tile: int | None = None) -> Tensor:
        """[N], each particle's log-odds of being in a halo, in the snapshot's order.

        The classifier moves to the snapshot's device. Gradients reach its weights only, and hold
        on to every tile's memory; use `predict` or `torch.no_grad` for a large box.

        Args:
            tile: lattice sites along a tile's side, without its overlap. It changes the memory
                and time taken, and not the result.

        Raises:
            ValueError: the IDs form no lattice, or the snapshot lacks an input.
        """
        device = particles_of(snapshot).positions.device
        lattice = find_lattice(snapshot)
        self._warn_outside_training(lattice.spacing, snapshot.scale_factor)
        channels = channels_of(snapshot, lattice, self.network.architecture, self.definition)
        size = None if tile is None else as_count(tile, "tile")
        logits = logits_on_lattice(self.network.to(device), channels, size).flatten()
        return torch.empty_like(logits).index_copy_(0, lattice.order, logits)

    @torch.no_grad()
    def predict(self, snapshot: Snapshot, *, tile: int | None = None) -> Tensor:
        """[N], probabilities, with members above 0.5; see `logits`."""
        return self.logits(snapshot, tile=tile).sigmoid()

    def save(self, path: PathLike) -> None:
        """As safetensors, which `load_classifier` reads."""
        architecture = dataclasses.asdict(self.network.architecture)
        record = {"architecture": architecture, "definition": self.definition, "info": self.info}
        write_tensors(path, "weights", FORMAT_VERSION, self.network.state_dict(), record)


def load_classifier(
    source: PathLike = "m200b", *, device: torch.device | str | None = None
) -> Classifier:
    """A shipped classifier, "m200b" or "mvir", or a file of weights; in evaluation mode."""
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
    except (KeyError, TypeError, RuntimeError) as error:
        raise ValueError(
            f"{path} is damaged: its tensors do not fit its config ({error})"
        ) from error
    return classifier.to(device).eval()
