"""Columns that lie in a file as plain arrays."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchfof._io.snapshots.contents import ColumnReader


def raw_column(
    path: Path, offset: int, dtype: np.dtype[Any], row_shape: tuple[int, ...] = ()
) -> ColumnReader:
    width = math.prod(row_shape)

    def read(start: int, stop: int) -> NDArray[Any]:
        count = (stop - start) * width
        values = np.fromfile(path, dtype, count, offset=offset + start * width * dtype.itemsize)
        if len(values) < count:
            raise ValueError(f"{path} was truncated while it was being read; copy it again")
        return values.reshape(-1, *row_shape)

    return ColumnReader(dtype.newbyteorder("="), read)


def array_column(values: NDArray[Any]) -> ColumnReader:
    return ColumnReader(values.dtype.newbyteorder("="), lambda start, stop: values[start:stop])
