"""Command-line flags and the parsers of their values. It imports no PyTorch, for `--help`."""

import argparse
import math
import re
from collections.abc import Callable
from dataclasses import dataclass

from torchfof._data.definitions import as_definition


@dataclass(frozen=True)
class Flag:
    """A flag of `torchfof find` that sets a keyword argument of some finders."""

    name: str
    keyword: str
    help: str
    parse: Callable[[str], object] | None = None
    """Reads the flag's value. A flag without it is a switch, which passes False."""
    metavar: str | None = None


def positive(text: str) -> float:
    if not 0 < (value := float(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"must be positive and finite, not {text}")
    return value


def whole(text: str, lowest: int = 0) -> int:
    if not lowest <= (value := int(text)) < 2**63:
        raise argparse.ArgumentTypeError(f"must be {lowest} or more and fit in 64 bits, not {text}")
    return value


def count(text: str) -> int:
    return whole(text, 1)


def types(text: str) -> list[int]:
    return [int(part) for part in text.split(",")]


def box(text: str) -> float | list[float | None]:
    sides = [None if part.strip().lower() == "open" else positive(part) for part in text.split(",")]
    return sides[0] if len(sides) == 1 and sides[0] else sides


def size(text: str) -> int:
    match = re.fullmatch(r"(\d+\.?\d*) *([KMGT])(B|IB)?", text.strip().upper())
    if match is None:
        raise argparse.ArgumentTypeError(f"must be a size such as 2GiB or 800MB, not {text}")
    base, power = 1000 if match[3] == "B" else 1024, " KMGT".index(match[2])
    return max(int(float(match[1]) * base**power), 1)


def definition(text: str) -> str:
    try:
        return as_definition(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
