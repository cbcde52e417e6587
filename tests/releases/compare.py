"""The differences between two records of `record.py`."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Finding:
    path: str
    call: str
    text: str
    fails: bool = True


def _difference(before, after, arrays):
    if not (isinstance(before, dict) and isinstance(after, dict)):
        before, after = ("a tensor" if isinstance(x, dict) else x for x in (before, after))
        return f"was {before}, is {after}"
    old, new = (np.load(arrays / each["array"]) for each in (before, after))
    if (old.dtype, old.shape) != (new.dtype, new.shape):
        return f"was {old.dtype} {list(old.shape)}, is {new.dtype} {list(new.shape)}"
    changed = (old != new) & ((old == old) | (new == new))
    if not changed.any():
        return "differs in the bits of a zero or a NaN"
    first = f"{old[changed][0]} became {new[changed][0]}"
    return f"differs in {changed.sum()} of {old.size} values; first, {first}"


def _compare_call(before, after, arrays):
    """Yields each finding's text, and whether it is a failure."""
    if "crashed" in after:
        yield f"crashes with {after['crashed']}", True
    elif "refused" in after:
        if "values" in before:
            yield f"is now refused with {after['refused']}", True
    elif "values" not in before:
        yield "is newly read", False
    else:
        old, new = before["values"], after["values"]
        added = [name for name in new if name not in old and new[name] != "None"]
        for name, value in old.items():
            if name not in new:
                if not name.startswith("_"):  # a private field may be renamed
                    yield f"{name} is gone", True
            elif value == "None" and isinstance(new[name], dict):
                added.append(name)
            elif value != new[name]:
                yield f"{name} {_difference(value, new[name], arrays)}", True
        if public := [name for name in added if not name.startswith("_")]:
            yield f"newly has {', '.join(public)}", False


def compare(release, tree, arrays):
    """`arrays` is the folder that holds the tensors of both records."""
    return [
        Finding(path, call, text, fails)
        for path, calls in release.items()
        for call, before in calls.items()
        for text, fails in _compare_call(before, tree[path][call], arrays)
    ]
