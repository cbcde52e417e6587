"""Clocks, the memory gauge, and the tables that they fill."""

import ctypes
import gc
import math
import re
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

Job = Callable[[], Any]
Turns = list[tuple[str, float]]  # each job's name and seconds, in the order in which they ran


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _clock() -> float:
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter()


def best_times(
    jobs: Mapping[str, Job], rounds: int = 5, check: Callable[[str, Any], object] | None = None
) -> dict[str, float]:
    """Seconds for each job. They take turns, so that a slow spell of the machine hits all alike.

    A job stops early once it has had six seconds. `check` sees each one's first result.
    """
    best, spent = dict.fromkeys(jobs, math.inf), dict.fromkeys(jobs, 0.0)
    for turn in range(rounds):
        for name, job in jobs.items():
            if spent[name] < 6:
                start = _clock()
                result = job()
                seconds = _clock() - start
                best[name], spent[name] = min(best[name], seconds), spent[name] + seconds
                if check is not None and turn == 0:
                    check(name, result)
                del result
    return best


def in_turns(
    jobs: Mapping[str, Job], order: Sequence[str], check: Callable[[str, Any], object]
) -> Turns:
    """Times the jobs that `order` names, if they exist. `check` sees each one's first result."""
    turns: Turns = []
    for name in filter(jobs.__contains__, order):
        start = _clock()
        result = jobs[name]()
        turns.append((name, _clock() - start))
        if len(seconds_of(turns, name)) == 1:
            check(name, result)
        del result
    return turns


def seconds_of(turns: Turns, job: str) -> list[float]:
    return [seconds for name, seconds in turns if name == job]


def speedups(turns: Turns, job: str, peer: str) -> list[float]:
    """For each of the job's turns, the mean of the peer's nearest turns over its own time."""
    places = [place for place, (name, _) in enumerate(turns) if name == peer]
    ratios = []
    for own, (name, seconds) in enumerate(turns):
        if name == job and places:
            gap = min(abs(place - own) for place in places)
            nearest = [turns[place][1] for place in places if abs(place - own) == gap]
            ratios.append(statistics.mean(nearest) / seconds)
    return ratios


def median_and_range(values: Sequence[float]) -> str:
    if not values:
        return ""
    figures = statistics.median(values), min(values), max(values)
    median, low, high = (
        f"{x:.0f}" if x >= 99.5 else f"{x:.{3 if x >= 1 else 2}g}" for x in figures
    )
    return median if low == high else f"{median} ({low} to {high})"


def _status(field: str) -> int:
    found = re.search(rf"{field}:\s+(\d+) kB", Path("/proc/self/status").read_text())
    assert found is not None
    return 1024 * int(found[1])


def peak_bytes(job: Job, device: torch.device) -> int:
    """The most memory that the job held beyond what was in use before. On the CPU, Linux only."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        job()
        return torch.cuda.max_memory_allocated(device) - before
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _status("VmRSS")
    job()
    return _status("VmHWM") - before


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, a row as soon as it is measured."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = [
            f"{cell:.{4 if 999 < cell < 9999 else 3}g}" if isinstance(cell, float) else str(cell)
            for cell in row
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
