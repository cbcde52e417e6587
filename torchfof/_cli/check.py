"""`torchfof check`: every operator against the CPU's plainest kernels, and the speed of `fof`."""

import platform
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchfof import _C
from torchfof._cli.common import device_named
from torchfof._cli.workload import Call, operator_calls
from torchfof._finders.friends import fof
from torchfof._io.snapshots.sample import sample_snapshot
from torchfof._ops.library import build_info, cuda_operators, native, operator_names

TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-8}
"""The error allowed, as a share of a result's largest value. Integers must be equal."""
LONGEST_TIMING = 0.25
"""Once a call takes this many seconds, no larger box is timed."""


@contextmanager
def _reference_cpu() -> Iterator[None]:
    before = _C.instruction_set(), torch.get_num_threads()
    _C.use_instruction_set("portable")
    torch.set_num_threads(1)
    try:
        yield
    finally:
        _C.use_instruction_set(before[0])
        torch.set_num_threads(before[1])


def _outputs(call: Call, device: torch.device) -> list[Tensor]:
    arguments = [x.to(device) if isinstance(x, Tensor) else x for x in call.arguments]
    found = getattr(native, call.name)(*arguments)
    results = [x.cpu() for x in (found if isinstance(found, tuple) else [found])]
    if call.name == "_pairs":  # each particle's partners come in the order of the device's tree
        offsets, partners = results
        results[1] = ((torch.repeat_interleave(offsets.diff()) << 32) + partners).sort().values
    return results


def _deviation(call: Call, device: torch.device) -> float:
    """Returns the largest difference from the CPU's reference result, in tolerances."""
    with _reference_cpu():
        expected = _outputs(call, torch.device("cpu"))
    worst = 0.0
    for actual, reference in zip(_outputs(call, device), expected, strict=True):
        if actual.shape != reference.shape or not actual.is_floating_point():
            worst = worst if torch.equal(actual, reference) else torch.inf
        elif (differs := (actual != reference) & ~(actual.isnan() & reference.isnan())).any():
            largest = reference.nan_to_num(0, 0, 0).abs().max()
            error = (actual - reference)[differs].abs().max() / largest
            worst = max(worst, error.nan_to_num(torch.inf).item() / TOLERANCE[reference.dtype])
    return worst


def _verdict(calls: list[Call], device: torch.device) -> str:
    if not calls:
        return "FAILED: it was never called"
    try:
        worst = max(_deviation(call, device) for call in calls)
    except (RuntimeError, ValueError) as error:
        return f"FAILED: {error}"
    if worst > 1:
        return "FAILED: its answer differs" + (f" by {worst:.2g} tolerances" * (worst < 1e30))
    return "ok, within rounding" if worst else "ok, equal"


def _time_fof(device: torch.device) -> bool:
    """Times `fof` on ever more copies of the sample. Returns whether it found the right groups."""
    sample = sample_snapshot()
    # Positions are rounded to 2^-16 of the box, so that their copies are exact in float32.
    assert isinstance(sample.box_size, float)
    unit_box = (sample.positions / sample.box_size * 2**16).floor() / 2**16 % 1
    length, correct = 0.2 / 32, True
    groups = len(fof(unit_box, length, box_size=1.0).unique())
    for copies in (1, 2, 4, 8):
        steps = torch.arange(float(copies), device=device)
        corners = torch.cartesian_prod(steps, steps, steps)
        positions = (corners[:, None] + unit_box.to(device)).flatten(0, 1)
        seconds: list[float] = []
        while len(seconds) < 3 and sum(seconds) < 4 * LONGEST_TIMING:
            positions[0, 0].item()  # waits for the device
            start = time.perf_counter()
            labels = fof(positions, length, box_size=float(copies))
            labels[0].item()
            seconds.append(time.perf_counter() - start)
        found = int((labels == torch.arange(len(labels), device=device)).sum())
        correct &= (same := found == groups * copies**3)
        print(
            f"fof on {32 * copies:3}^3 particles: {1e3 * min(seconds):8.2f} ms, "
            f"{len(labels) / min(seconds) / 1e6:6.1f} million a second"
            + ("" if same else f"; FAILED: {found} groups for {groups * copies**3}")
        )
        if min(seconds) > LONGEST_TIMING:
            break
    return correct


def _describe(device: torch.device) -> None:
    build = build_info()
    print(
        f"torchfof {build.version}, PyTorch {torch.__version__}, Python {platform.python_version()}"
    )
    print(f"{platform.platform()}, compiler {build.compiler}")
    print(f"CPU: {build.instruction_set} kernels, {torch.get_num_threads()} threads")
    print(f"CUDA: {build.cuda_problem or f'{build.cuda}, for {build.cuda_architectures}'}")
    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        print(f"GPU: {torch.cuda.get_device_name(device)}, sm_{major}{minor}")


def run(options: Namespace) -> None:
    device = device_named(options.device)
    _describe(device)
    if device.type == "cuda":
        cuda_operators()
    print(f"\nEach operator on {device}, against the CPU's portable kernels on one thread:")
    calls, failed = operator_calls(), []
    for name in operator_names():
        verdict = _verdict([call for call in calls if call.name == name], device)
        print(f"  {name:20} {verdict}", flush=True)
        failed += [name] if verdict.startswith("FAILED") else []
    print()
    if not failed and not _time_fof(device):
        failed.append("fof")
    if failed:
        raise ValueError(f"{', '.join(failed)} failed; please put all of this in a bug report")
    print("\nAll is well.")
