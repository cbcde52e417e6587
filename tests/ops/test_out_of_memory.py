"""A CPU kernel that runs out of memory says so. Each request here exceeds any address space."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchfof._memory import is_out_of_memory
from torchfof._ops.library import native

HUGE_MESH = [2**16, 2**16, 2**15]
CELLS = torch.zeros(3, 1, dtype=torch.float64)


@pytest.mark.parametrize(
    "call",
    [
        lambda: native._paint(CELLS, CELLS[:1], HUGE_MESH, 2, 0, False),
        lambda: native._read(CELLS, CELLS[0].expand(HUGE_MESH), HUGE_MESH, 2, 0, False),
    ],
    ids=["result", "contiguous copy"],
)
def test_the_error_names_the_lack_of_memory_in_one_line(call):
    with pytest.raises((MemoryError, RuntimeError), match=r"^out of memory on the CPU; .*$") as got:
        call()
    assert is_out_of_memory(got.value)


def test_an_allocation_that_fails_for_another_reason_is_no_lack_of_memory():
    class RefuseAll(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            raise ValueError("refused")

    keys = torch.arange(6)[::2]
    with pytest.raises(RuntimeError, match="API call failed") as got, RefuseAll():
        native._find_indices.default._op_dk(torch._C.DispatchKey.CPU, keys, keys)
    assert not is_out_of_memory(got.value)
