"""The `displacement` and `velocity` inputs, in spacings and in spacings per Hubble time."""

from torch import Tensor

from torchfof._classifier.interface import InputContext
from torchfof._classifier.lattice import displacements
from torchfof._data.snapshot import Snapshot, Units
from torchfof._ops.derivatives import all_true
from torchfof._ops.ragged import gather

HUBBLE = 100  # km/s per Mpc/h


def checked_velocities(snapshot: Snapshot) -> Tensor:
    if snapshot.velocities is None or snapshot.units != Units():
        raise ValueError(f"this classifier needs a snapshot with velocities, in {Units()}")
    if not all_true(snapshot.velocities.detach().sum().isfinite()):
        raise ValueError("velocities contain NaN or infinity; the snapshot is damaged")
    return snapshot.velocities


def displacement_channels(context: InputContext) -> dict[str, Tensor]:
    return {"displacement": displacements(context.snapshot, context.lattice)}


def velocity_channels(context: InputContext) -> dict[str, Tensor]:
    velocities = gather(checked_velocities(context.snapshot), context.lattice.order)
    return {"velocity": velocities.div_(HUBBLE * context.lattice.spacing).float()}
