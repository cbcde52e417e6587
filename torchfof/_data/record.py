"""What snapshots and catalogs share: tensors that move together, at one time."""

import dataclasses
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchfof._data.cosmology import Cosmology, with_floats
from torchfof._ops.derivatives import as_tracked_float, detached, tracked_tensor

Same = TypeVar("Same", bound="Record")


class Record:
    """The base of a frozen dataclass."""

    scale_factor: float | None
    cosmology: Cosmology | None

    @property
    def redshift(self) -> float | None:
        """1 / scale_factor - 1; None if that is not known."""
        return (
            None
            if self.scale_factor is None
            else as_tracked_float(1 / tracked_tensor(self.scale_factor) - 1)
        )

    def _values(self) -> dict[str, Any]:
        """Every value, under the name by which `_with` replaces it."""
        return vars(self)

    def _with(self: Same, changes: dict[str, Any]) -> Same:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _cast(self, name: str, values: Tensor, dtype: torch.dtype) -> Tensor:
        return values.to(dtype)

    def to(
        self: Same,
        device: torch.device | str | torch.dtype | None = None,
        dtype: torch.dtype | None = None,
    ) -> Same:
        """A copy on a device, in float32 or float64, or both. Integers keep their type."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        if dtype not in (None, torch.float32, torch.float64):
            raise TypeError(f"dtype must be torch.float32 or torch.float64, not {dtype}")
        place = None if device is None else torch.device(device)

        def convert(name: str, values: Any) -> Any:
            if not isinstance(values, Tensor):
                return values
            if dtype is not None and values.is_floating_point() and values.dtype != dtype:
                values = self._cast(name, values, dtype)
            return values.to(device=place)

        return self._with({name: convert(name, value) for name, value in self._values().items()})

    def cpu(self: Same) -> Same:
        """The same as `to("cpu")`."""
        return self.to("cpu")

    def detach(self: Same) -> Same:
        """A copy through which no derivative passes, that of its cosmology included."""
        changes = {name: detached(value) for name, value in self._values().items()}
        return self._with(changes | {"cosmology": self.cosmology and with_floats(self.cosmology)})
