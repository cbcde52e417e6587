"""Two emulated GPUs for a CPU build of PyTorch. `pytest --device emulated` runs the tests on one.

Tensors on `cuda` are real, and live at addresses that the host cannot touch (native/tensors.cpp).
The CUDA library is the one that users get, linked against a stand-in for the CUDA runtime
(native/cudart.cpp), which interprets nvcc's PTX a warp at a time (native/scheduler.cpp).

What would crash or hang a GPU is a fault: the runtime reports it as an error from then on, until
`take_fault` is called. Memory is sequentially consistent and nothing is timed, so the emulator
cannot show a missing fence, a fault of ptxas or the driver, or any speed.

Call `install`, or run a script by `python -m emulator SCRIPT`.
"""

from emulator.counts import Counts, around_operators, counting
from emulator.runtime import install, load_kernels, memory_limit, take_fault

__all__ = [
    "Counts",
    "around_operators",
    "counting",
    "install",
    "load_kernels",
    "memory_limit",
    "take_fault",
]
