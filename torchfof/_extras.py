"""Optional packages, imported on use."""

import importlib
from typing import Any


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Imports `module`, or raises an ImportError that names the extra which installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}: install the extra torchfof[{extra}], "
            f"by adding [{extra}] after the folder, wheel or name that you gave pip ({error})"
        ) from error
