import dataclasses

import numpy as np
import pytest
import torch

import torchfof


@pytest.fixture(scope="session")
def gpu():
    """The last one, so that whatever goes to the current device instead is found out."""
    return torch.device("cuda", torch.cuda.device_count() - 1)


@pytest.fixture(scope="session")
def small():
    """4,096 particles on the CPU, with a dozen haloes."""
    noise = torch.randn(16, 16, 16, generator=torch.Generator().manual_seed(1))
    snapshot = torchfof.simulate(noise, 12.0, steps=6, mesh_factor=3)
    return dataclasses.replace(snapshot, particle_mesh=None)  # it stands in for any run


def _leaves(value, path="result"):
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, (tuple, list)):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        return {path: value}
    return {k: v for name in value for k, v in _leaves(value[name], f"{path}.{name}").items()}


@pytest.fixture(scope="session")
def assert_same():
    """Compares what is nested in dataclasses, dicts and lists. Integers must be equal, and floats
    agree to `tolerance` of their array's largest. The tensors found must be on `device`."""

    def check(found, expected, device, tolerance=1e-4):
        found, expected = _leaves(found), _leaves(expected)
        assert found.keys() == expected.keys()
        for path, value in expected.items():
            if isinstance(value, torch.Tensor):
                assert (found[path].device, found[path].dtype) == (device, value.dtype), path
                found[path], value = found[path].numpy(force=True), value.numpy(force=True)
            if np.asarray(value).dtype.kind == "f":
                bound = tolerance * np.abs(np.nan_to_num(value, posinf=0, neginf=0)).max(initial=0)
                np.testing.assert_allclose(found[path], value, 0, bound, err_msg=path)
            else:
                np.testing.assert_array_equal(found[path], value, err_msg=path)

    return check
