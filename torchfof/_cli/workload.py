"""Calls of every native operator, recorded from a small run of the library on the CPU."""

import dataclasses
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor

from torchfof._classifier.field import halo_field
from torchfof._classifier.pipeline import find_halos_cnn
from torchfof._finders.bound import find_halos_bound
from torchfof._finders.friends import find_halos, fof
from torchfof._finders.matching import match_halos
from torchfof._finders.soft import find_halos_soft
from torchfof._finders.subhalos import find_subhalos
from torchfof._gradients.pivotal import sample_halos
from torchfof._gradients.reinforce import reinforce
from torchfof._io.snapshots.sample import sample_snapshot
from torchfof._ops.library import native, operator_names
from torchfof._properties.measure import measure_halos
from torchfof._simulation.simulate import simulate
from torchfof._statistics.painting import paint


@dataclass(frozen=True)
class Call:
    name: str
    arguments: tuple[Any, ...]


def _recording(name: str, calls: dict[str, Call]) -> Callable[..., Any]:
    """Wraps an operator to record its first call of each kind, which covers each of its paths."""
    operator = getattr(native, name)

    def record(*arguments: Any) -> Any:
        kind = [
            (x.dtype, x.numel() > 0, x.shape[1:] > (3,)) if isinstance(x, Tensor) else x
            for x in arguments
            if isinstance(x, Tensor | str | bool)
        ]
        kept = (x.detach().clone() if isinstance(x, Tensor) else x for x in arguments)
        calls.setdefault(f"{name} {len(arguments)} {kind}", Call(name, tuple(kept)))
        return operator(*arguments)

    return record


def _run_everything() -> None:
    sample = sample_snapshot()
    for algorithm in ("cells", "hash", "tree"):
        fof(sample.positions, 0.2, box_size=sample.box_size, algorithm=algorithm)

    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(16, 16, 16, generator=generator, requires_grad=True)
    snapshot = simulate(noise, 16.0, steps=3)
    positions, box = snapshot.positions, snapshot.box_size
    assert snapshot.velocities is not None
    fof(positions.double(), 0.2, box_size=box)
    halos = find_halos(dataclasses.replace(snapshot, primary=positions[:, 0] > 1), min_members=5)
    find_subhalos(halos, positions, snapshot.velocities, min_members=5)
    measure_halos(find_halos_bound(snapshot), snapshot)
    measure_halos(halos, snapshot)
    match_halos(halos, halos)
    find_halos_cnn(snapshot.detach(), "mvir", min_members=5)
    sampling: dict[str, Any] = {
        "box_size": box,
        "samples": 2,
        "generator": generator,
        "min_members": 5,
    }
    parts = [
        halos.rms_radius,
        paint(positions, 11, box_size=box, scheme="tsc").square(),
        sample_halos(positions, 0.2, **sampling).weight,
        reinforce(lambda found: found.mass.sum(), positions, 0.2, pairs="stream", **sampling),
        find_halos_soft(snapshot).radius,
        halo_field(snapshot).expect(),
    ]
    torch.stack([part.sum() for part in parts if part is not None]).sum().backward()
    with torch.autograd.forward_ad.dual_level():
        dual = torch.autograd.forward_ad.make_dual(positions.detach(), positions.detach().sin())
        moving = dataclasses.replace(snapshot.detach(), positions=dual)
        find_halos_soft(moving)
        halo_field(moving)


def operator_calls() -> list[Call]:
    calls: dict[str, Call] = {}
    recorders: dict[str, Any] = {name: _recording(name, calls) for name in operator_names()}
    # A dispatch mode would do without the patch, but crashes PyTorch 2.13 in forward mode.
    with warnings.catch_warnings(), torch.enable_grad(), patch.multiple(native, **recorders):
        warnings.simplefilter("ignore")  # the finders warn that so small a run is unreliable
        _run_everything()
    return list(calls.values())
