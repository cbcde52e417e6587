"""Bad input gets an error that names the cause."""

import math

import numpy as np
import pytest
import torch

import torchfof


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("row", [0, 517, 999])
def test_positions_that_are_not_finite(device, algorithm, value, dtype, row):
    positions = torch.rand(1000, 3, dtype=dtype, device=device)
    positions[row, row % 3] = value
    with pytest.raises(ValueError, match="NaN or infinity"):
        torchfof.fof(positions, 0.1, box_size=1.0, algorithm=algorithm)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"positions": torch.zeros(5)}, ValueError, r"shape \[N, D\]"),
        ({"positions": torch.zeros(3, 50)}, ValueError, "a row per particle"),
        ({"positions": torch.zeros(5, 0)}, ValueError, "1 to 6 columns"),
        ({"positions": torch.zeros(5, 3).half()}, TypeError, "float32 or float64"),
        ({"positions": np.zeros((5, 3), int)}, TypeError, "float32 or float64"),
        ({"positions": [[0.0, 0.0]]}, TypeError, "tensor or a NumPy array"),
        ({"positions": torch.zeros(5, 4), "algorithm": "hash"}, ValueError, "algorithm='tree'"),
        ({"linking_length": 0}, ValueError, "positive and finite"),
        ({"linking_length": -1.0}, ValueError, "positive and finite"),
        ({"linking_length": math.nan}, ValueError, "positive and finite"),
        ({"linking_length": math.inf}, ValueError, "positive and finite"),
        ({"linking_length": "0.2"}, TypeError, "single number"),
        ({"box_size": 0.0}, ValueError, "None leaves an axis open"),
        ({"box_size": (1.0, 1.0)}, ValueError, "2 entries for 3 axes"),
        ({"algorithm": "octree"}, ValueError, "'cells', 'hash' or 'tree'"),
    ],
)
def test_arguments_of_fof(change, error, message):
    with pytest.raises(error, match=message):
        torchfof.fof(**{"positions": torch.zeros(5, 3), "linking_length": 1.0, **change})


def test_more_particles_than_an_algorithm_can_index(device, algorithm):
    positions = torch.zeros(1, 3, device=device).expand(2**31, 3)
    with pytest.raises(ValueError, match=f"'{algorithm}' can index 2147483647 particles"):
        torchfof.fof(positions, 1.0, algorithm=algorithm)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"velocities": torch.zeros(4, 3)}, ValueError, r"velocities must have shape \[5, 3\]"),
        ({"velocities": torch.full((5, 3), math.nan)}, ValueError, "velocities contain NaN"),
        ({"masses": torch.ones(5, 1)}, ValueError, r"masses must have shape \[5\]"),
        ({"masses": -torch.ones(5)}, ValueError, "negative"),
        ({"masses": torch.zeros(5)}, ValueError, "all zero"),
        ({"mask": torch.ones(5)}, TypeError, "boolean"),
        ({"mask": torch.ones(6).bool()}, ValueError, "mask must have shape"),
        ({"min_members": 0}, ValueError, "1 or more"),
        ({"min_members": 2.5}, TypeError, "integer"),
    ],
)
def test_arguments_of_find_halos(device, change, error, message):
    given = {k: v.to(device) if isinstance(v, torch.Tensor) else v for k, v in change.items()}
    with pytest.raises(error, match=message):
        torchfof.find_halos(torch.zeros(5, 3, device=device), 1.0, **{"min_members": 1, **given})
