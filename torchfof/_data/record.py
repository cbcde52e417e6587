"""The methods that snapshots and catalogs share."""

import dataclasses
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchfof._data.cosmology import Cosmology, with_floats
from torchfof._ops.derivatives import as_tracked_float, detached, tracked_tensor

Self = TypeVar("Self", bound="Record")


class Record:
    """The base of a frozen dataclass of tensors that belong to one time and one cosmology."""

    scale_factor: float | None
    cosmology: Cosmology | None

    @property
    def redshift(self) -> float | None:
        """1 / scale_factor - 1; None if that is not known."""
        a = self.scale_factor
        return None if a is None else as_tracked_float(1 / tracked_tensor(a) - 1)

    def _values(self) -> dict[str, Any]:
        """Returns every value, under the name by which `_with` replaces it."""
        return vars(self)

    def _with(self: Self, changes: dict[str, Any]) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _cast(self, name: str, values: Tensor, dtype: torch.dtype) -> Tensor:
        return values.to(dtype)

    def to(
        self: Self,
        device: torch.device | str | torch.dtype | None = None,
        dtype: torch.dtype | None = None,
    ) -> Self:
        """A copy on a device, in float32 or float64, or both. Integers keep their type."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        if dtype not in (None, torch.float32, torch.float64):
            raise TypeError(f"dtype must be torch.float32 or torch.float64, not {dtype}")
        target = None if device is None else torch.device(device)

        def convert(name: str, values: Any) -> Any:
            if not isinstance(values, Tensor):
                return values
            if dtype is not None and values.is_floating_point() and values.dtype != dtype:
                values = self._cast(name, values, dtype)
            return values.to(device=target)

        return self._with({name: convert(name, value) for name, value in self._values().items()})

    def cpu(self: Self) -> Self:
        """The same as `to("cpu")`."""
        return self.to("cpu")

    def detach(self: Self) -> Self:
        """A copy through which no derivative passes, that of its cosmology included."""
        changes = {name: detached(value) for name, value in self._values().items()}
        return self._with(changes | {"cosmology": self.cosmology and with_floats(self.cosmology)})
