"""Small calls of every public function, which between them give each floating-point argument."""

import dataclasses
import functools
from pathlib import Path

import numpy as np
import torch
from halo_models import nfw_points, particle_mass, snapshot_of

import torchfof
from torchfof._classifier.architecture import Architecture
from torchfof._classifier.field_network import FieldNetwork
from torchfof._classifier.network import Network

BOX = 10.0
TABLE = Path(__file__).parent / "data/points.txt"
FILES = ("save_catalog", "export_catalog", "save_snapshot", "load_catalog", "halotools_columns")
"""They write or read plain values."""
OWN_GRADIENT = {
    (name, argument)
    for name in ("sample_halos", "reinforce")
    for argument in ("positions", "linking_length", "b", "keep_logits")
}
"""These estimate the derivative of a mean over draws, which test_unbiased.py knows exactly."""


def function_named(name):
    return functools.reduce(getattr, name.split("."), torchfof)


def normal(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


@functools.cache
def clumps():
    """Three haloes, of which one lies across a face."""
    centers = torch.stack([tensor(0.01, 5, 5), tensor(6, 6, 3), tensor(3, 8, 8)])
    centers = centers.repeat_interleave(torch.tensor([24, 18, 14]), 0)
    positions, masses = (centers + 0.07 * normal(56, 3)) % BOX, 1e11 * (5 + normal(56)) / 5
    cosmology = torchfof.Cosmology(0.3, 0.65, w0=-0.9, wa=0.1, omega_neutrino=0.01)
    velocities = 30 * normal(56, 3, seed=1)
    return torchfof.Snapshot(positions, velocities, masses, None, BOX, 0.8, cosmology, spacing=1.0)


@functools.cache
def halos():
    found = torchfof.find_halos(clumps(), min_members=5)
    return dataclasses.replace(found, weight=tensor(0.9, 0.5, 0.7))


def named_halos():
    return dataclasses.replace(halos(), member_ids=halos().member_index)


@functools.cache
def simulated():
    return torchfof.simulate(normal(4, 4, 4), 12.0, scale_factor=0.5, steps=1)


@functools.cache
def classifier():
    """It takes every particle for a member."""
    torch.manual_seed(0)
    network = Network(Architecture(width=1, inputs=("velocity",), levels=1)).eval()
    network.register_forward_hook(lambda module, inputs, output: output + 5)
    return torchfof.Classifier(network, "m200c", {})


@functools.cache
def field_classifier():
    """Untrained, with every continuous input."""
    torch.manual_seed(0)
    shape = {"width": 2, "levels": 1, "convolutions": 1, "batch_norm": False, "hidden": 4}
    inputs = {"inputs": ("meshes", "kernels", "lattice"), "radii": (1.2, 0.7), "density_cut": 2}
    network = FieldNetwork(Architecture(**shape, **inputs)).eval().requires_grad_(False)
    return torchfof.Classifier(network, "m200b", {"self_pairs": [1.1, -0.9]})


@functools.cache
def field():
    return torchfof.halo_field(simulated(), field_classifier())


def occupation(mass):
    return (mass / 1e14).sqrt()


def lone_halo():
    """Large enough for every property."""
    masses = particle_mass(40) * (1 + normal(80).numpy() / 5)
    snapshot = snapshot_of(nfw_points(80, 6), masses, normal(80, 3).numpy(), 0.8)
    snapshot = dataclasses.replace(snapshot, cosmology=torchfof.Cosmology(0.3, 0.65), spacing=1.0)
    catalog = torchfof.find_halos(snapshot.positions, 2.0, masses=snapshot.masses)
    return {"catalog": catalog, "snapshot": snapshot}


def two_outputs():
    return tuple(dataclasses.replace(clumps(), ids=IDS, scale_factor=a) for a in (0.75, 0.8))


def particles(**more):
    names = "positions", "velocities", "masses", "box_size"
    given = {name: getattr(clumps(), name) for name in names}
    return given | {"linking_length": 0.2, "min_members": 5} | more


def by_b(arguments):
    """The same call on a snapshot, whose spacing sets the linking length."""
    snapshot = torchfof.Snapshot(arguments["positions"], spacing=0.14)
    dropped = dict.fromkeys(("linking_length", "box_size", "velocities", "masses"))
    return arguments | dropped | {"positions": snapshot, "b": 0.5}


def estimator(**more):
    options = {"alpha": 2.0, "tail": 1e-3, "samples": 2, "keep_logits": 2 + normal(56)}
    return particles(linking_length=0.07, mask=torch.arange(56) > 0, **options, **more)


def labels(**more):
    return {"positions": clumps().positions, "linking_length": 0.2, "box_size": BOX} | more


def fields(**more):
    edges = tensor(0.3, 1.0, 2.0)
    return {"field": normal(4, 4, 4), "other": normal(4, 4, 4, seed=1), "edges": edges} | more


def points(**more):
    given = {"points": clumps().positions, "weights": clumps().masses, "box_size": BOX}
    return given | {"mesh": 4} | more


def spread(catalog):
    return (catalog.mass * catalog.rms_radius * catalog.velocity_dispersion).sum() / 1e12


PARAMETERS = {"sigma8": 0.8, "omega_matter": 0.3, "omega_baryon": 0.05, "h": 0.7, "n_s": 0.96}
IDS = torch.arange(56)
K = torch.logspace(-2.5, 1, 12, dtype=torch.float64)
SIMULATION = {"noise": normal(4, 4, 4), "box_size": 12.0, "scale_factor": 0.5, "steps": 1}

CALLS = {
    "fof": lambda: [labels()],
    "find_halos": lambda: [
        particles(),
        particles(masses=2.0, mask=IDS > 0, primary=IDS % 5 > 0, batch=IDS % 2),
        {"positions": clumps(), "b": 0.2, "min_members": 5},
    ],
    "find_subhalos": lambda: [
        {"catalog": halos(), "min_members": 5, **length}
        | {name: getattr(clumps(), name) for name in ("positions", "velocities", "masses")}
        for length in ({"b": 3.0}, {"linking_length": 2.0})
    ],
    "match_halos": lambda: [{"catalog": named_halos(), "other": named_halos()[[2, 0]]}],
    "HaloCatalog.with_column": lambda: [
        {"self": halos(), "name": "age", "values": tensor(1.0, 2.0, 3.0)}
    ],
    "find_halos_so": lambda: [{"snapshot": clumps(), "definition": "m200c", "min_members": 10}],
    "find_halos_soft": lambda: [{"snapshot": clumps(), "definition": "m200c"}],
    "find_halos_bound": lambda: [
        {"snapshot": clumps(), "b": 0.2, "min_members": 10, "softening": 0.03}
    ],
    "track_halos": lambda: [{"snapshots": two_outputs(), "b": 0.2, "softening": 0.03}],
    "measure_halos": lambda: [lone_halo()],
    "find_halos_cnn": lambda: [
        {"snapshot": simulated(), "classifier": classifier(), "b": 1.0, "min_members": 2}
    ],
    "halo_field": lambda: [{"snapshot": simulated(), "classifier": field_classifier()}],
    "HaloField.number": lambda: [{"self": field(), "edges": tensor(1e14, 2e14, 1e15)}],
    "HaloField.expect": lambda: [{"self": field(), "occupation": occupation}],
    "HaloField.shot_noise": lambda: [{"self": field(), "occupation": occupation}],
    "Classifier.logits": lambda: [{"self": classifier(), "snapshot": simulated()}],
    "Classifier.predict": lambda: [{"self": classifier(), "snapshot": simulated()}],
    "linking_length_from_b": lambda: [{"b": 0.2, "count": 10, "box_size": BOX}],
    "distributed.fof": lambda: [labels(ids=IDS)],
    "distributed.find_halos": lambda: [particles(ids=IDS)],
    "decorate_masses": lambda: [{"catalog": halos(), "decoration": tensor(3, 2, 4), "slope": 0.7}],
    "sample_halos": lambda: [estimator(), by_b(estimator())],
    "reinforce": lambda: [
        estimator(loss=spread, clip=1e9),
        by_b(estimator(loss=lambda catalog: (catalog.mass * catalog.rms_radius).sum())),
    ],
    "paint": lambda: [points(), {"points": halos(), "mesh": 4, "scheme": "tsc"}],
    "smooth": lambda: [{"field": normal(4, 4, 4), "scale": 2.0, "box_size": BOX}],
    "power_spectrum": lambda: [fields(box_size=BOX, deconvolve=True)],
    "cross_correlation": lambda: [fields(box_size=BOX)],
    "mass_function": lambda: [
        {"catalog": halos(), "edges": tensor(1e12, 2e12, 3e12), "softness": 0.1}
    ],
    "redshift_space": lambda: [
        {"points": clumps()},
        {"points": halos(), "cosmology": clumps().cosmology, "scale_factor": 0.5},
    ],
    "power_multipoles": lambda: [
        {"points": halos(), "mesh": 4, "edges": tensor(0.3, 1.0, 2.0)},
        points(other=clumps(), other_weights=2 + normal(56).tanh(), interlace=False),
    ],
    "simulate": lambda: [
        SIMULATION | PARAMETERS,
        SIMULATION | {"power": (K, 1e3 * K / (0.01 + K**3)), "sigma8": 0.8},
    ],
    "evolve": lambda: [{"snapshot": simulated(), "scale_factor": 0.8, "steps": 1}],
    "linear_power": lambda: [{"k": K} | PARAMETERS],
    "growth_factor": lambda: [{"scale_factor": tensor(0.5, 0.8), "omega_matter": 0.3}],
    "Cosmology.expansion_rate": lambda: [{"self": clumps().cosmology, "scale_factor": 0.5}],
    "read_snapshot": lambda: [{"path": TABLE, "box_size": BOX, "length_unit": "as-is"}],
}


def power_law(catalog, decoration, slope):
    """What `decorate_masses` takes a mass to be, about the example call."""
    return dataclasses.replace(catalog, mass=catalog.mass * (decoration / tensor(3, 2, 4)) ** slope)


STAND_INS = {"decorate_masses": power_law}
