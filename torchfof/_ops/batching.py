"""What the finder's operators do under vmap."""

import functools
from typing import Any

import torch

from torchfof._ops.derivatives import looped, refusal
from torchfof._ops.library import native


def _refuse(*_: Any) -> Any:
    raise refusal("vmap over a search for haloes, whose number varies", "call it in a loop")


def register_batching() -> None:
    torch.library.register_vmap("torchfof::fof", functools.partial(looped, native.fof))
    torch.library.register_vmap("torchfof::_group", _refuse)
