"""NCCL's rules, over Gloo: a collective takes contiguous tensors on the rank's one GPU."""

import torch
import torch.distributed as dist

# How many of each collective's first arguments are tensors. The first of them gets the result.
TENSORS = {"all_reduce": 1, "all_to_all_single": 2, "broadcast": 1, "send": 1, "recv": 1}


class _World:
    """What the default group was asked to be."""

    backends = "gloo"
    device = None


def _initializing(initialize):
    def over_gloo(backend=None, *arguments, device_id=None, **options):
        _World.backends, _World.device = backend or "cpu:gloo,cuda:nccl", device_id
        return initialize("gloo", *arguments, **options)

    return over_gloo


def _check(name, tensor):
    if tensor.is_cpu:
        if "gloo" not in _World.backends:
            raise RuntimeError("No backend type associated with device type cpu")
    elif "nccl" in _World.backends:
        _World.device = _World.device or tensor.device
        if tensor.device != _World.device:
            raise RuntimeError(f"{name} on {tensor.device} by the rank of {_World.device}")
        if not tensor.is_contiguous() or tensor.dtype == torch.int16:
            raise ValueError(f"NCCL's {name} takes contiguous tensors, and none of int16")


def _through_host(name, collective):
    def call(*arguments, **options):
        tensors, rest = arguments[: TENSORS[name]], arguments[TENSORS[name] :]
        for tensor in tensors:
            _check(name, tensor)
        copies = [tensor.cpu() for tensor in tensors]
        result = collective(*copies, *rest, **options)
        if tensors[0].is_cuda and name != "send":
            tensors[0].copy_(copies[0])
        return result

    return call


def _backend_config(group=None):
    names = {"nccl": "cuda:nccl", "gloo": "cpu:gloo,cuda:gloo"}
    return names.get(_World.backends, _World.backends)


def install() -> None:
    dist.is_nccl_available = lambda: True
    dist.init_process_group = _initializing(dist.init_process_group)
    dist.get_backend = lambda group=None: _World.backends
    dist.get_backend_config = _backend_config
    for name in TENSORS:
        setattr(dist, name, _through_host(name, getattr(dist, name)))
