"""Every operator passes PyTorch's checks of its schema and shape function."""

import pytest
import torch

from torchfof._ops.library import native, operator_names

BOX = [1.0, 1.0, 0.0]


@pytest.fixture(scope="module")
def arguments(device):
    generator = torch.Generator().manual_seed(0)
    positions = torch.rand(200, 3, generator=generator).to(device)
    masses = 1 + positions[:, 0]
    groups = native.fof(positions, 0.12, BOX, "auto")
    _, members, offsets = native._group(groups, 3)
    field = positions, masses, members, offsets, BOX
    mass, anchor, shift, variance = native._moments(*field, "positions")
    model = (positions, *native._pairs(positions, BOX, 0.2, 10**6), BOX, [0.12, 5.0, 0.2], 1, 2)
    drawn = native._sample_links(*model, None)
    pivots = (*model, drawn, drawn.bincount(minlength=400), 3, True, False)
    keys = native._pivots(*pivots)
    cells = 4 * positions.T
    return {
        "_paint": (cells, cells, [4, 3, 5], 3, 1, False),
        "_read": (cells, positions[:20].view(4, 3, 5), [4, 3, 5], 2, 1, True),
        "_packed_poisson": (masses[:64].view(4, 4, 2, 2), masses[:4], masses[4:8], 1.0),
        "_surroundings": (positions, positions[:9], 1.0, 3),
        "_pairs": (positions, BOX, 0.2, 10**6),
        "_sample_links": (*model, masses.double()),
        "_score_backward": (*model, drawn, masses[:2].double()),
        "_pivots": pivots,
        "_pivots_backward": (*model, drawn, keys, keys.double()),
        "fof": (positions, 0.12, BOX, "auto"),
        "_group": (groups, 3),
        "_moments": (*field, "positions"),
        "_moments_backward": (*field, mass, anchor, shift, variance, mass, shift, variance),
        "_nearest": (positions[:50], positions, BOX),
    }


@pytest.mark.parametrize("name", operator_names())
def test_opcheck(arguments, name):
    results = torch.library.opcheck(getattr(native, name).default, arguments[name])
    assert set(results.values()) == {"SUCCESS"}


def test_member_lists_are_checked_before_they_are_used(arguments):
    positions, masses, members, offsets, *rest = arguments["_moments"]
    for lists in ((members + 200, offsets), (members, offsets.flip(0)), (members[:-1], offsets)):
        with pytest.raises(ValueError, match="do not fit"):
            native._moments(positions, masses, *lists, *rest)
