"""How well a halo field agrees with the labels' hosts: in counts, in phases and in power."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchfof._data.halo_field import HaloField
from torchfof._statistics.multipoles import power_multipoles

from ._field_loss import COUNT_LIMITS
from ._labels import Labels

# The bins, in h/Mpc, in which the field is correlated with the true hosts.
WAVENUMBER_EDGES = (0.04, 0.2, 0.4, 0.7, 1.1)
# The shot noise is fitted up to this wavenumber times the spacing. Beyond it, the errors in the
# hosts' positions add more noise.
NOISE_WAVENUMBER = 0.8
# In h/Mpc, below the fundamental mode of any box, so that a bin from here leaves out only k = 0.
MIN_WAVENUMBER = 1e-6
# The highest wavenumber is at most the Nyquist wavenumber over this, so that aliasing is slight.
OVERSAMPLING = 1.5


@dataclass(frozen=True)
class FieldComparison:
    """Sums for one box, with a row for each of `COUNT_LIMITS`. Those of several boxes add up.

    Attributes:
        counts: [L, 2], the expected and the true number of hosts.
        powers: [L, K, 3], summed over the modes of each bin: the squares of the expected and of the
            true field of hosts, and their product.
        residual: [L], the mean square of their difference at low wavenumbers. For Poisson points
            against their mean, it would be their number.
        self_pairs: [L, 2], the field's pairs within one host, for each term of `_self_pair_terms`.
    """

    counts: NDArray[Any]
    powers: NDArray[Any]
    residual: NDArray[Any]
    self_pairs: NDArray[Any]


def _summed_powers(
    field: HaloField, number: torch.Tensor, hosts: torch.Tensor, edges: list[float]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Returns the [K, 3] sums of `FieldComparison.powers`, and the [K] numbers of modes."""
    box, totals = field.box_size, (number.sum().item(), len(hosts))
    powers, modes = np.zeros((len(edges) - 1, 3)), np.zeros(len(edges) - 1)
    mesh = 2 * math.ceil(edges[-1] * box / math.pi * (OVERSAMPLING / 2))
    tracers = (field.position, number), (hosts, None)
    for column, (first, second) in enumerate([(0, 0), (1, 1), (0, 1)][: 3 if len(hosts) else 1]):
        other = {"other": tracers[second][0], "other_weights": tracers[second][1]}
        spectrum = power_multipoles(
            tracers[first][0],
            mesh,
            weights=tracers[first][1],
            box_size=box,
            edges=edges,
            orders=[0],
            subtract_shot_noise=False,
            **(other if first != second else {}),  # type: ignore[arg-type]
        )
        bins = np.searchsorted(edges, spectrum.k.cpu().numpy()) - 1
        modes[bins] = spectrum.modes.cpu().numpy()
        scale = totals[first] * totals[second] / box**3
        powers[bins, column] = spectrum.value[0].cpu().numpy() * modes[bins] * scale
    return powers, modes


def compare_field(field: HaloField, labels: Labels) -> FieldComparison:
    field = field.detach()
    spacing = field.box_size / len(field) ** (1 / 3)
    rows: list[tuple[Any, ...]] = []
    for limit in COUNT_LIMITS:
        number = field.number([(limit - 0.5) * field.particle_mass.item(), math.inf])[0]
        chosen = labels.is_host & (labels.size >= limit)
        hosts = torch.from_numpy(labels.position[chosen]).to(number)
        powers = _summed_powers(field, number, hosts, list(WAVENUMBER_EDGES))[0]
        noise_bin = [MIN_WAVENUMBER, NOISE_WAVENUMBER / spacing]
        (low,), (modes,) = _summed_powers(field, number, hosts, noise_bin)
        pairs = field._self_pair_terms(number).double() @ number.double()
        residual = (low[0] + low[1] - 2 * low[2]) / modes if modes else math.nan
        rows.append(([number.sum().item(), len(hosts)], powers, residual, pairs.tolist()))
    return FieldComparison(*map(np.array, zip(*rows, strict=True)))


def _total(comparisons: list[FieldComparison]) -> FieldComparison:
    columns = zip(*(vars(each).values() for each in comparisons), strict=True)
    return FieldComparison(*(np.sum(column, 0) for column in columns))


def fit_self_pairs(comparisons: list[FieldComparison]) -> list[float] | None:
    """The coefficients with which `HaloField.shot_noise` best gives these boxes' residuals.

    Boxes that are too small to have a mode of low wavenumber are left out. If all are, it is None.
    """
    measured = [each for each in comparisons if np.isfinite(each.residual).all()]
    if not measured:
        return None
    total = _total(measured)
    expected = total.counts[:, 0]
    terms, wanted = total.self_pairs / expected[:, None], 1 - total.residual / expected
    return list(np.linalg.lstsq(terms, wanted, rcond=None)[0].tolist())


def _for_json(values: NDArray[Any]) -> Any:
    """Lists for JSON, with None for what a box without hosts or modes leaves undefined."""
    return np.where(np.isfinite(values), values, None).tolist()  # type: ignore[call-overload]


def field_scores(comparisons: list[FieldComparison], self_pairs: list[float]) -> dict[str, Any]:
    """The scores of all boxes together, with an entry for each limit in `from_members`."""
    total = _total(comparisons)
    expected, true = total.counts.T
    field_power, true_power, cross = np.moveaxis(total.powers, -1, 0)
    with np.errstate(all="ignore"):
        return {
            "from_members": list(COUNT_LIMITS),
            "expected_hosts": expected.tolist(),
            "true_hosts": true.astype(int).tolist(),
            "count_ratio": _for_json(expected / true),
            "wavenumber_edges": list(WAVENUMBER_EDGES),
            "correlation": _for_json(cross / np.sqrt(field_power * true_power)),
            "measured_noise_over_poisson": _for_json(total.residual / expected),
            "supplied_noise_over_poisson": _for_json(1 - total.self_pairs @ self_pairs / expected),
        }
