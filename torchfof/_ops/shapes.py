"""The shapes of each operator's results, for torch.compile and meta tensors."""

from typing import Any

import torch
from torch import Tensor


def _unknown(least: int = 0) -> Any:
    return torch.library.get_ctx().new_dynamic_size(min=least)


def _longs(like: Tensor, *shape: Any) -> Tensor:
    return like.new_empty(shape, dtype=torch.int64)


def _doubles(like: Tensor, *shape: Any) -> Tensor:
    return like.new_empty(shape, dtype=torch.float64)


def _fof(positions: Tensor, *_: Any) -> Tensor:
    return _longs(positions, positions.shape[0])


def _group(labels: Tensor, _: int) -> tuple[Tensor, ...]:
    members, offsets = _unknown(), _unknown(least=1)
    return _longs(labels, *labels.shape), _longs(labels, members), _longs(labels, offsets)


def _moments(
    values: Tensor, masses: Tensor | None, members: Tensor, offsets: Tensor, *_: Any
) -> tuple[Tensor, ...]:
    scalar, vector = (offsets.shape[0] - 1,), (offsets.shape[0] - 1, values.shape[1])
    return tuple(_doubles(values, *shape) for shape in (scalar, vector, vector, scalar))


def _moments_backward(
    values: Tensor, masses: Tensor | None, members: Tensor, *_: Any
) -> tuple[Tensor, ...]:
    count = members.shape[0]
    return values.new_empty(count, values.shape[1]), _doubles(values, count)


def _nearest(targets: Tensor, queries: Tensor, *_: Any) -> Tensor:
    return _longs(queries, queries.shape[0])


def _surroundings(positions: Tensor, queries: Tensor, *_: Any) -> Tensor:
    return queries.new_empty(queries.shape[0], 5, dtype=torch.float32)


def _pairs(positions: Tensor, *_: Any) -> tuple[Tensor, ...]:
    return _longs(positions, _unknown()), positions.new_empty(_unknown(), dtype=torch.int32)


def _sample_links(positions: Tensor, *model: Any) -> tuple[Tensor, ...]:
    groups = positions.new_empty(positions.shape[0] * model[5], dtype=torch.int32)
    return groups, torch.empty_like(groups)


def _some_longs(like: Tensor, *_: Any) -> Tensor:
    return _longs(like, _unknown())


def _links_backward(positions: Tensor, *_: Any) -> Tensor:
    return _doubles(positions, positions.shape[0], 4)


SHAPES: dict[str, Any] = {
    "fof": _fof,
    "_group": _group,
    "_moments": _moments,
    "_moments_backward": _moments_backward,
    "_nearest": _nearest,
    "_surroundings": _surroundings,
    "_pairs": _pairs,
    "_sample_links": _sample_links,
    "_score_backward": _links_backward,
    "_sampled_members": _some_longs,
    "_pivots": _some_longs,
    "_pivots_backward": _links_backward,
}


def register_shapes() -> None:
    for name, shape in SHAPES.items():
        torch.library.register_fake(f"torchfof::{name}", shape)
