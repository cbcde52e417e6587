"""The white noise that sets a simulation's phases, from a file."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor


def read_noise(path: Path) -> Tensor:
    """Reads a .npy file of white noise as float32."""
    try:
        values = np.load(path, allow_pickle=False)
        return torch.from_numpy(np.atleast_1d(values.astype(np.float32, casting="same_kind")))
    except (ValueError, TypeError, EOFError, AttributeError) as error:
        raise ValueError(
            f"{path} holds no array of floats; write the noise with numpy.save"
        ) from error
