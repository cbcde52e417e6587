"""Trains and evaluates classifiers. It needs the extra torchfof[train]."""

from torchfof._extras import import_extra

for _module in ("lightning", "pydantic", "yaml", "sklearn", "matplotlib"):
    import_extra(_module, "train", "Training and evaluation")

from ._evaluation import evaluate  # noqa: E402
from ._train import train  # noqa: E402

__all__ = ["evaluate", "train"]
