"""Loads the emulator, and gives `torch.cuda` its devices."""

import ctypes
import functools
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch

from emulator import arithmetic, build, nccl
from torchfof._ops import library

DEVICES = 2


class Usage(ctypes.Structure):
    """Of one device's memory, in bytes."""

    _fields_ = [(name, ctypes.c_int64) for name in ("now", "peak", "limit")]


@functools.cache
def native() -> ctypes.CDLL:
    if torch.version.cuda is not None:
        raise RuntimeError("the emulated GPU needs a CPU build of PyTorch")
    runtime = ctypes.CDLL(build.runtime())
    runtime.emulator_take_fault.restype = runtime.emulator_stop_trace.restype = ctypes.c_char_p
    runtime.emulator_stream.restype = ctypes.c_void_p
    runtime.emulator_usage.restype = ctypes.POINTER(Usage)
    return runtime


def take_fault() -> str:
    """What has gone wrong since the last call, if anything. The devices then work again."""
    return native().emulator_take_fault().decode()


def load_kernels(objects: Sequence[Path], ptx: Sequence[Path]) -> Path:
    """Links nvcc's objects into a library, whose kernels will run from `ptx` once it is loaded."""
    for path in ptx:
        native().emulator_load_ptx(bytes(path))
    if fault := take_fault():
        raise RuntimeError(fault)
    return build.link(objects)


def _index(device: Any = None) -> int:
    index = device if isinstance(device, int) else torch.device(device or "cuda").index
    return native().emulator_current_device() if index is None else index


def _usage(device: Any = None) -> Usage:
    return native().emulator_usage(_index(device)).contents


@contextmanager
def memory_limit(free: int, device: Any = None) -> Iterator[None]:
    """Within it, the device runs out of memory after `free` more bytes."""
    usage = _usage(device)
    before, usage.limit = usage.limit, usage.now + free
    try:
        yield
    finally:
        usage.limit = before


def _exchange_device(device: Any) -> int:
    before = _index()
    if _index(device) >= DEVICES:
        raise RuntimeError("CUDA error: invalid device ordinal")
    if _index(device) >= 0:
        native().emulator_set_device(_index(device))
    return before


def _reset_peak(device: Any = None) -> None:
    _usage(device).peak = _usage(device).now


def _stand_in_for_torch_cuda() -> None:
    memory = 16 * 2**30
    properties = SimpleNamespace(name="emulated GPU", major=7, minor=5, total_memory=memory)
    functions = {
        "is_available": lambda: True,
        "device_count": lambda: DEVICES,
        "current_device": lambda: _index(),
        "set_device": lambda device: _exchange_device(device),
        "_exchange_device": _exchange_device,
        "_maybe_exchange_device": _exchange_device,
        "get_device_properties": lambda device=None: properties,
        "is_current_stream_capturing": lambda: False,
        "is_bf16_supported": lambda including_emulation=True: False,
        "memory_allocated": lambda device=None: _usage(device).now,
        "max_memory_allocated": lambda device=None: _usage(device).peak,
        "reset_peak_memory_stats": _reset_peak,
        "mem_get_info": lambda device=None: (memory - _usage(device).now, memory),
        # Random numbers on a device come from the CPU's generator.
        "get_rng_state": lambda device=None: torch.get_rng_state(),
        "get_rng_state_all": lambda: [],
    }
    idle = "_lazy_init synchronize empty_cache manual_seed_all set_rng_state set_rng_state_all"
    functions |= {name: lambda *_, **__: None for name in idle.split()}
    for name, function in functions.items():
        setattr(torch.cuda, name, function)

    # `copy.deepcopy` clones storages, which a CPU build cannot make on `cuda` by itself.
    clone = torch.UntypedStorage.clone

    def clone_storage(storage: torch.UntypedStorage) -> torch.UntypedStorage:
        if storage.device.type != "cuda":
            return clone(storage)
        whole = torch.empty(0, dtype=torch.uint8, device=storage.device).set_(storage)
        return whole.clone().untyped_storage()

    torch.UntypedStorage.clone = clone_storage


def install() -> None:
    """Makes `cuda:0` and `cuda:1` exist, and has torchfof load its CUDA library onto them."""
    native().emulator_install_tensors()
    _stand_in_for_torch_cuda()
    arithmetic.install()
    nccl.install()
    os.environ["TORCHFOF_CUDA_LIBRARY"] = str(load_kernels(*build.library_objects()))
    library.cuda_operators()
