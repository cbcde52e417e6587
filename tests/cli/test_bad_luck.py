"""Full disks, signals, locks, links and modes."""

import contextlib
import errno
import fcntl
import os
import resource
import shutil
import signal
import stat
from functools import partial
from pathlib import Path

import h5py
import pytest

import torchfof
from torchfof._domains.bins import DiskBins
from torchfof._io.hdf5 import open_hdf5
from torchfof._io.snapshots.sample import SAMPLE
from torchfof._pictures import new_figure, save_figure

STORED = Path(__file__).parents[1] / "data"
SMALL = STORED / "snapshot_v1.hdf5"


@contextlib.contextmanager
def room_for(size):
    """No file grows past `size` bytes."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def assert_one_line(printed, message):
    (line,) = printed.splitlines()
    assert message in line


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(
    "arguments",
    [
        ["find", SAMPLE, "-o", "a"],
        ["find", SAMPLE, "--memory", "64GiB", "-o", "a"],
        ["simulate", "-n", 8, "--steps", 0, "-o", "a"],
        *(["export", "../halos", name] for name in ("a.0.hdf5", "a.csv", "a.fits", "a.grp")),
    ],
    ids=lambda arguments: f"{arguments[0]}{len(arguments)}-{arguments[-1]}",
)
def test_a_full_disk_gives_one_line_and_keeps_the_old_file(command, tmp_path, arguments):
    command("find", SAMPLE, "-o", "halos")
    (tmp_path / "out").mkdir()
    os.chdir("out")
    command(*arguments)
    old = (output := Path(arguments[-1])).read_bytes()
    for size in (0, 700, len(old) // 2, len(old) - 1):
        with room_for(size):
            printed = command(*arguments, status=1)
        assert_one_line(printed, "free some space")
        assert (list(Path().iterdir()), output.read_bytes()) == ([output], old)


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("name", ["a.png", "a.pdf", "a.svg", "weights"])
def test_pictures_and_weights_on_a_full_disk(tmp_path, name):
    figure = new_figure(1, 1)
    figure.subplots()
    save = torchfof.load_classifier().save if name == "weights" else partial(save_figure, figure)
    save(tmp_path / name)
    for size in (0, (tmp_path / name).stat().st_size // 2):
        with room_for(size), pytest.raises(OSError, match=f"cannot write .*{name}.*free some"):
            save(tmp_path / name)
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_training_and_evaluation_on_a_full_disk(command, tmp_path):
    shutil.copytree(STORED / "run_v1", "run")
    train = ["train", "run/config.yaml", "training.epochs=2"]
    for size, arguments in [
        (3000, [*train, "output=new"]),
        (3000, [*train, "output=run"]),
        (40_000, ["evaluate", SAMPLE, "--labels", "so"]),
    ]:
        with room_for(size):
            printed = command(*arguments, status=1)
        assert printed.count("free some space") == 1
    assert not list(tmp_path.rglob(".*"))


@pytest.fixture
def hang_up(monkeypatch):
    """The terminal closes once there are scratch files, and again while they are removed."""
    for owner, name in ((DiskBins, "read"), (shutil, "rmtree")):

        def interrupted(*arguments, real=getattr(owner, name), **options):  # noqa: B008
            assert signal.getsignal(signal.SIGHUP) != signal.SIG_DFL
            signal.raise_signal(signal.SIGHUP)
            return real(*arguments, **options)

        monkeypatch.setattr(owner, name, interrupted)
    before = signal.getsignal(signal.SIGHUP)
    yield
    signal.signal(signal.SIGHUP, before)


@pytest.mark.parametrize(
    ("handler", "status", "left"), [(signal.SIG_DFL, 129, []), (signal.SIG_IGN, 0, ["a"])]
)
def test_a_hang_up_leaves_no_scratch_and_nohup_holds(command, hang_up, handler, status, left):
    signal.signal(signal.SIGHUP, handler)
    command("find", SMALL, "--memory", "64GiB", "-o", "a", status=status)
    assert [path.name for path in Path().iterdir()] == left
    assert signal.getsignal(signal.SIGHUP) == handler


def test_a_locked_input_is_not_called_damaged(command):
    with Path(shutil.copy(SMALL, "s.hdf5")).open("r+b") as file:
        fcntl.flock(file, fcntl.LOCK_EX)  # as HDF5 does for a writer
        assert_one_line(command("find", "s.hdf5", status=1), "s.hdf5 is locked")


def test_a_file_system_without_locks(monkeypatch):
    def without_locks(*arguments, real=h5py.File, **options):
        if options.get("locking") is not False:
            raise OSError(errno.ENOLCK, "Unable to open file (unable to lock file, errno = 37)")
        return real(*arguments, **options)

    monkeypatch.setattr(h5py, "File", without_locks)
    with open_hdf5(SMALL) as file:
        assert "Header" in file


@pytest.mark.parametrize("flags", [[], ["--memory", "64GiB"]])
def test_an_output_keeps_its_link_and_its_mode(command, tmp_path, monkeypatch, flags):
    monkeypatch.setenv("HOME", str(tmp_path))
    Path("private").touch(0o600)
    Path("link").symlink_to("private")
    command("find", SAMPLE, *flags, "--output=~/link")
    assert Path("link").is_symlink()
    assert len(torchfof.load_catalog("private")) > 0
    assert stat.S_IMODE(Path("private").stat().st_mode) == 0o600


def test_links_give_their_own_names(command):
    Path("run.hdf5").symlink_to(SMALL)
    Path("a.svg").symlink_to("3f9c")
    command("find", "run.hdf5", "--plot", "a.svg")
    assert Path("run_halos.hdf5").is_file()
    assert b"<svg" in Path("3f9c").read_bytes()


def test_links_that_lead_nowhere(command):
    Path("loop").symlink_to("loop")
    Path("dangling").symlink_to("gone/file")
    assert_one_line(command("find", SMALL, "-o", "loop", status=1), "loop of symbolic links")
    assert_one_line(command("find", SMALL, "-o", "dangling", status=1), "create the folder")
    for name in ("loop", "dangling"):
        assert_one_line(command("find", name, status=1), name)


@pytest.mark.parametrize("flags", [["-n", 10**5], ["-n", 10**18], ["--mesh-factor", 10**6]])
def test_an_absurd_simulation_is_refused_at_once(command, flags):
    assert_one_line(command("simulate", *flags, status=1), "GiB, and cpu has")


def test_srun_alone_gets_a_note(command, monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "8")
    assert "start ranks with torchrun" in command("find", SMALL)
