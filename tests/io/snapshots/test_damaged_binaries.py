"""Seeded fuzzing of the binary parsers: a damaged file is read, or named in a plain error.

TORCHFOF_FUZZ_ROUNDS sets the number of rounds for a longer run.
"""

import os
import struct

import numpy as np
import pytest
import snapshot_writers as writers

import torchfof

ROUNDS = int(os.environ.get("TORCHFOF_FUZZ_ROUNDS", 250))
WORDS = [0, 1, 8, 256, 2**31 - 1, 2**31, 2**32 - 1, 0x7FF80000, 0x7FF00000, 0x7FE00000]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        place = int(rng.integers(min(len(data), rng.choice([300, 10**6])) // 4)) * 4
        word = WORDS[rng.integers(len(WORDS))] if rng.random() < 0.7 else rng.integers(2**32)
        data[place : place + 4] = struct.pack(rng.choice(["<I", ">I"]), word)
    return data[: rng.integers(len(data))] if rng.random() < 0.2 else data


def fuzz(path, read):
    whole, rng, messages = path.read_bytes(), np.random.default_rng(0), []
    for _ in range(ROUNDS):
        path.write_bytes(damaged(whole, rng))
        try:
            assert read() <= len(whole)
        except (ValueError, FileNotFoundError) as error:
            messages.append(str(error))
    assert [message for message in messages if str(path.parent) not in message] == []
    assert 0.1 * ROUNDS < len(messages) < 0.95 * ROUNDS


@pytest.mark.parametrize(
    "layout", [{}, {"labeled": True, "order": ">"}, {"types": 2, "real": "f8"}]
)
def test_gadget(tmp_path, layout):
    path = writers.gadget_binary(tmp_path / "run", **layout)
    fuzz(path, lambda: len(torchfof.read_snapshot(path)))


def test_every_cut_of_a_gadget_file_is_noticed(tmp_path):
    whole = writers.gadget_binary(tmp_path / "run").read_bytes()
    before_the_last_block = len(whole) - 4 * writers.COUNTS[0] - 8
    for size in sorted(set(range(8, len(whole), 4)) - {before_the_last_block}):
        (tmp_path / "run").write_bytes(whole[:size])
        with pytest.raises(ValueError, match="run is truncated"):
            torchfof.read_snapshot(tmp_path / "run")


def test_rockstar(tmp_path):
    header = struct.pack("Q16xf36x2qf", 0xFADEDACEC0C0D0D0, 1.0, 2, 30, 10.0).ljust(256, b"\0")
    halos = [struct.pack("8x3f36x2f136xq56x", 1, 2, 3, 1e12, 200, count) for count in (10, 20)]
    path = tmp_path / "halos_0.0.bin"
    path.write_bytes(b"".join([header, *halos, np.arange(30).tobytes()]))
    found = torchfof.load_catalog(path)
    assert (found.size.tolist(), found.position[1].tolist()) == ([10, 20], [1, 2, 3])
    fuzz(path, lambda: len(torchfof.load_catalog(path).member_ids))
