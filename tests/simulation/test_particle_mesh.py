"""A snapshot remembers its particle-mesh run, and the finders that it does not suit say so."""

import dataclasses
import warnings

import pytest
import torch

import torchfof
from torchfof import ParticleMesh, ParticleMeshWarning


@pytest.fixture(scope="module")
def early():
    noise = torch.randn(6, 6, 6, generator=torch.Generator().manual_seed(0))
    return torchfof.simulate(noise, 6.0, scale_factor=0.5, steps=2, mesh_factor=3)


def test_the_settings_follow_the_particles(early):
    assert early.to(torch.float64).detach().particle_mesh == ParticleMesh(2, 3, 0.1)
    assert "steps=2, mesh_factor=3" in repr(early)
    assert torchfof.evolve(early, steps=1, mesh_factor=4).particle_mesh == ParticleMesh(3, 3, 0.1)
    unstepped = torchfof.simulate(torch.randn(4, 4, 4), 4.0, scale_factor=0.5, steps=0)
    assert unstepped.particle_mesh == ParticleMesh(0, 2, 0.5)
    for start in (unstepped, dataclasses.replace(early, particle_mesh=None)):
        later = torchfof.evolve(start, steps=1, mesh_factor=3)
        assert later.particle_mesh == ParticleMesh(1, 3, 0.5)


@pytest.mark.parametrize("finder", [torchfof.find_halos_so, torchfof.find_halos_bound])
def test_finders_of_resolved_halos_warn_once(early, finder):
    with pytest.warns(ParticleMeshWarning, match=f"{finder.__name__} .*pm-m200b") as caught:
        finder(early)
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        finder(dataclasses.replace(early, particle_mesh=None))
        torchfof.find_halos(early)
        torchfof.find_halos_soft(early)


def test_measuring_unresolved_halos_warns(early):
    with pytest.warns(ParticleMeshWarning, match="measure_halos .*concentrations.*N-body run"):
        torchfof.measure_halos(torchfof.find_halos(early), early)


@pytest.mark.parametrize(
    ("first_leg", "second_leg", "difference"),
    [
        ({"scale_factor": 0.55, "steps": 5}, {"steps": 5}, None),
        ({"scale_factor": 0.5, "steps": 8}, {"steps": 2}, "uneven legs"),
        ({"scale_factor": 0.55, "steps": 5}, {"steps": 5, "mesh_factor": 3}, "uneven legs"),
        ({"scale_factor": 0.5, "steps": 0}, {"steps": 10}, "steps from a = 0.5"),
    ],
)
def test_weights_notice_ten_steps_of_another_kind(first_leg, second_leg, difference, tmp_path):
    start = torchfof.simulate(torch.randn(8, 8, 8), 16.0, **first_leg)
    torchfof.save_snapshot(torchfof.evolve(start, **second_leg), tmp_path / "run.hdf5")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torchfof.find_halos_cnn(torchfof.read_snapshot(tmp_path / "run.hdf5"), "pm-m200b")
    assert [difference in str(warning.message) for warning in caught] == [True] * bool(difference)
