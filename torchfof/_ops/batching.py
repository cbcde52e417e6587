"""What the finder's operators do under vmap."""

import functools
from typing import Any

import torch

from torchfof._ops.derivatives import unsupported, vmap_in_loop
from torchfof._ops.library import native


def _refuse(*_: Any) -> Any:
    raise unsupported("vmap over a search for haloes, whose number varies", "call it in a loop")


def register_batching() -> None:
    torch.library.register_vmap("torchfof::fof", functools.partial(vmap_in_loop, native.fof))
    torch.library.register_vmap("torchfof::_group", _refuse)
