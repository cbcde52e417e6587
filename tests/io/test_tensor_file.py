"""The safetensors files that hold weights and checkpoints."""

import pytest
from safetensors.torch import save_file

from torchfof._io.tensor_file import read_tensors


def test_a_deeply_nested_record_gives_a_one_line_error(tmp_path):
    path = tmp_path / "nested.safetensors"
    record = "[" * 200_000 + "]" * 200_000
    save_file({}, path, {"Format": "torchfof weights", "FormatVersion": "1", "Record": record})
    with pytest.raises(ValueError, match=r"nested.safetensors is truncated, or not .*again$"):
        read_tensors(path, "weights", 1)
