"""`torchfof.jax` on pmwd's output: a gradient by the cosmology, and how well pm-m200b holds."""

import importlib.util
import math
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

import torchfof
from benchmarks.measure import print_table

# The cosmology of the reference runs.
SIGMA8, OMEGA_MATTER, FIXED = 0.823, 0.31865, {"Omega_b": 0.04999, "h": 0.67, "n_s": 0.96}
LIKE_SIMULATE = {"a_start": 0.1, "a_nbody_maxstep": 0.09001, "mesh_shape": 2}
RUNS: dict[str, dict[str, Any]] = {
    "pmwd, 10 steps, mesh 2": LIKE_SIMULATE,
    "pmwd, 63 steps, mesh 2": {"mesh_shape": 2},
    "pmwd, 63 steps, mesh 1": {"mesh_shape": 1},
}
MEMBERS = (25, 50, 100)


def pmwd_run(noise: Any, setup: Any, amplitude: Any, omega: Any) -> tuple[Any, Any]:
    """Today's positions in Mpc/h and velocities in km/s."""
    import pmwd

    universe = pmwd.boltzmann(pmwd.Cosmology(setup, amplitude, Omega_m=omega, **FIXED), setup)
    start = pmwd.lpt(pmwd.linear_modes(noise, universe, setup), universe, setup)
    particles = pmwd.nbody(*start, universe, setup)[0]
    return particles.pos(np.float32), 100 * particles.vel


def differentiate(side: int) -> None:
    import jax
    import pmwd

    from torchfof.jax import halo_field

    noise = np.random.default_rng(0).standard_normal((side,) * 3, np.float32)
    setup = pmwd.Configuration(2.0, noise.shape, **LIKE_SIMULATE)

    def count(parameters: Any) -> Any:
        universe = {"box_size": 2.0 * side, "omega_matter": parameters[1]}
        particles = pmwd_run(noise, setup, *parameters)
        return halo_field(*particles, edges=[2e13, math.inf], **universe).number.sum()

    fiducial = np.array([2.0, OMEGA_MATTER])
    value, gradient = jax.value_and_grad(count)(fiducial)
    rows = [["jax.grad", *gradient.tolist()]]
    for share in (0.002, 0.02):
        shifts = np.diag(share * fiducial)
        slopes = (float(count(fiducial + d) - count(fiducial - d)) / (2 * d.sum()) for d in shifts)
        rows.append([f"Difference, ±{share:.1%}", *slopes])
    title = f"{value:.1f} haloes above 2e13 Msun/h among {side}^3 particles"
    print_table(title, ["", "d/d (10^9 A_s)", "d/d Omega_m"], rows)


def scores(folder: Path) -> Iterator[list[object]]:
    """The field of each run against ROCKSTAR's hosts in the N-body run of the same phases."""
    import pmwd

    from torchfof.jax import halo_field

    noise, true = (
        np.load(folder / "noise.npy"),
        torchfof.read_snapshot(folder / "snapshot_001.hdf5"),
    )
    box: Any = true.box_size
    with h5py.File(folder / "labels_001.hdf5") as file:
        member = file["m200b/particle_halo"][()] >= 0
        sizes = file["m200b/members"][()][file["m200b/is_host"][()]]
    given: dict[str, Any] = {"omega_baryon": FIXED["Omega_b"], "h": FIXED["h"], "n_s": FIXED["n_s"]}
    ours: Any = torchfof.simulate(noise, box, sigma8=SIGMA8, omega_matter=OMEGA_MATTER, **given)
    runs = {"`simulate`": (ours.positions.numpy(), ours.velocities.numpy())}
    for name, settings in RUNS.items():
        setup = pmwd.Configuration(box / len(noise), noise.shape, **settings)
        amplitude = pmwd.Cosmology.from_sigma8(setup, SIGMA8, Omega_m=OMEGA_MATTER, **FIXED).A_s_1e9
        runs[name] = pmwd_run(noise, setup, amplitude, OMEGA_MATTER)
    edges = [*((n - 0.5) * ours.masses[0].item() for n in MEMBERS), math.inf]
    for name, particles in runs.items():
        field = halo_field(*particles, edges=edges, box_size=box, omega_matter=OMEGA_MATTER)
        chosen, counts = np.asarray(field.probability) > 0.5, np.asarray(field.number).sum(1)
        f1 = 2 * (chosen & member).sum() / (chosen.sum() + member.sum())
        ratios = (float(counts[k:].sum() / (sizes >= n).sum()) for k, n in enumerate(MEMBERS))
        yield [folder.name, name, f1, *ratios]


def run(options: Namespace) -> None:
    if importlib.util.find_spec("pmwd") is None:
        print("Not installed, and left out: pmwd", file=sys.stderr)
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchfof.ParticleMeshWarning)
        differentiate(16 if options.quick else 32)
        if options.data and not options.quick:
            header = ["Box", "Run", "Member F1", *(f"Count ratio from {n}" for n in MEMBERS)]
            print_table("pm-m200b", header, scores(options.data / "test/coarse_303"))
