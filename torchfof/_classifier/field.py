"""Turns the outputs of a `FieldNetwork` into a `HaloField`."""

import torch

from torchfof._classifier.classifier import Classifier, load_classifier
from torchfof._classifier.field_network import OUTPUT_SIZES
from torchfof._data.cosmology import CRITICAL_DENSITY
from torchfof._data.halo_field import HaloField
from torchfof._data.inputs import as_number, as_parameter
from torchfof._data.snapshot import Snapshot, particles_of
from torchfof._io.atomic import PathLike
from torchfof._ops.derivatives import all_true
from torchfof._ops.geometry import wrap

# Particle masses count as equal within this share of their mean, which allows for rounding.
MASS_TOLERANCE = 1e-3


def halo_field(
    snapshot: Snapshot, classifier: Classifier | PathLike = "pm-m200b", *, tile: int | None = None
) -> HaloField:
    """The haloes that an N-body run is expected to have, as a smooth field on the particles.

    Nothing is clustered. The result has the same shape for every snapshot of this size, works under
    `torch.vmap`, and has first derivatives in forward and reverse mode: by the particles, the
    cosmology, the scale factor, and the weights of a `Classifier` that you pass.

    Args:
        snapshot: a periodic cube of equal particles with velocities, whose IDs count through a
            lattice. The field has its device and dtype.
        classifier: "pm-m200b" for the output of `simulate`, "vnet-m200b" for an N-body run, or
            other weights that have `meshes` among their inputs.
        tile: as in `Classifier.logits`.

    Raises:
        ValueError: the IDs form no lattice, the snapshot lacks an input, its masses differ, or the
            weights give only memberships, as "m200b" and "mvir" do.

    Warns:
        UserWarning: the snapshot is unlike those that the weights were trained on.
    """
    model = classifier
    if not isinstance(model, Classifier):
        model = load_classifier(model).requires_grad_(False)
    if not model.network.architecture.is_continuous:
        raise ValueError(
            f"the weights {model.info.get('name', '')!r} give only memberships; use 'pm-m200b' or "
            "'vnet-m200b', or train with `meshes` among model.inputs"
        )
    particles_of(snapshot)  # raises a clear error for a wrong type
    outputs, context = model._outputs(snapshot, tile, with_host=True)
    logit, mass_logits, offset, flow = outputs.split(OUTPUT_SIZES, 1)
    snapshot, box, positions = context.snapshot, context.lattice.box_size, snapshot.positions
    assert snapshot.velocities is not None
    assert snapshot.cosmology is not None
    if (masses := snapshot.masses) is None:
        omega_matter = as_parameter(snapshot.cosmology.omega_matter, "omega_matter")
        mass = omega_matter * CRITICAL_DENSITY * context.lattice.spacing**3
        particle_mass = as_number(mass, torch.float64, positions.device)
    else:
        particle_mass = masses.mean(dtype=torch.float64)
        if not all_true((masses - particle_mass).abs() < MASS_TOLERANCE * particle_mass):
            raise ValueError("a halo field needs particles of one positive mass; select one type")
    probability = logit.sigmoid()
    return HaloField(
        position=wrap(positions + context.lattice.spacing * offset, (box,) * 3, positions.dtype),
        velocity=snapshot.velocities + context.candidates.velocity_unit * flow,
        probability=probability[:, 0],
        definition=model.definition,
        box_size=box,
        scale_factor=snapshot.scale_factor,
        cosmology=snapshot.cosmology,
        units=snapshot.units,
        _mixture=probability * mass_logits.softmax(1),
        particle_mass=particle_mass,
        _self_pairs=tuple(model.info["self_pairs"]) if "self_pairs" in model.info else None,
    )
