"""The manual's table of derivatives, for every public function, argument and route.

Each argument x becomes x (1 + t d) for a random d. By t, a derivative must then agree with finite
differences, or raise torchfof's own error, as the table says.
"""

import dataclasses
import functools
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist
from derivative_calls import (
    CALLS,
    FILES,
    OWN_GRADIENT,
    SIMULATION,
    STAND_INS,
    clumps,
    function_named,
    simulated,
)
from torch import Tensor, func
from torch.autograd import forward_ad, functional

import torchfof
from torchfof._ops.derivatives import tracked_tensor

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
MANUAL = Path(__file__).parents[1] / "docs/derivatives.md"
COLUMNS = ("Reverse", "Forward", "Second", "vmap")
INTEGERS = ("batch", "ids", "mask", "primary")
ZERO, ONE, STEP = (torch.tensor(value, dtype=torch.float64) for value in (0, 1, 1e-6))
ENDS = torch.stack([STEP, -STEP])


def backward(f, t=ZERO, order=1):
    value = f(t := t.clone().requires_grad_())
    for left in reversed(range(order)):
        if not value.requires_grad:
            return ZERO
        (value,) = torch.autograd.grad(value, t, create_graph=left > 0, materialize_grads=True)
    return value


def dual(f):
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(f(forward_ad.make_dual(ZERO, ONE))).tangent
        return ZERO if tangent is None else tangent


def jvp(f):
    return lambda t: func.jvp(f, (t,), (ONE,))[1]


def pair(f):
    return lambda t: f(t) * torch.tensor([0.25, 0.75])


# The column that a route obeys, or None if it may do either; what it gives; and how it is taken.
QUICK = {
    "backward": ("Reverse", "first", backward),
    "func.jvp": ("Forward", "first", lambda f: jvp(f)(ZERO)),
    "vmap": ("vmap", "values", lambda f: func.vmap(f, randomness="same")(ENDS)),
}
OTHERS = {
    "double backward": ("Second", "second", lambda f: backward(f, order=2)),
    "func.jacrev": ("Reverse", "first", lambda f: func.jacrev(pair(f))(ZERO).sum()),
    "functional.jacobian": ("Reverse", "first", lambda f: functional.jacobian(f, ZERO)),
    "forward_ad": ("Forward", "first", dual),
    "func.jacfwd": ("Forward", "first", lambda f: func.jacfwd(f, randomness="same")(ZERO)),
    "functional.hessian": ("Second", "second", lambda f: functional.hessian(f, ZERO)),
    "func.grad twice": ("Second", "second", lambda f: func.grad(func.grad(f))(ZERO)),
    "functional.jvp": (None, "first", lambda f: functional.jvp(f, ZERO, ONE)[1]),
    "forward over reverse": (None, "second", lambda f: jvp(func.grad(f))(ZERO)),
    "reverse over forward": (None, "second", lambda f: func.grad(jvp(f))(ZERO)),
    "forward twice": (None, "second", lambda f: jvp(jvp(f))(ZERO)),
    "vmap over grad": (None, "slopes", lambda f: func.vmap(func.grad(f), randomness="same")(ENDS)),
}


def mapped(value, change, path=()):
    """With `change(path, leaf)` in place of each floating-point leaf that it does not give back."""
    if isinstance(value, float) or (isinstance(value, Tensor) and value.is_floating_point()):
        return change(path, value)
    if isinstance(value, tuple):
        return tuple(mapped(entry, change, (*path, place)) for place, entry in enumerate(value))
    if isinstance(value, dict) and not path:
        return {name: mapped(entry, change, (name,)) for name, entry in value.items()}
    if dataclasses.is_dataclass(value):
        old = {name: entry for name, entry in vars(value).items() if not name.startswith("_")}
        for name in ("particle_mesh", "sigma8"):  # records of the run; nothing is computed of them
            old.pop(name, None)
        new = {name: mapped(entry, change, (*path, name)) for name, entry in old.items()}
        changes = {name: entry for name, entry in new.items() if entry is not old[name]}
        return dataclasses.replace(value, **changes) if changes else value
    return value


def leaves(arguments):
    found = []
    mapped(arguments, lambda path, leaf: found.append(path) or leaf)
    return found


@functools.cache
def uniform(shape, name):
    return np.random.default_rng(list(name.encode())).uniform(-1, 1, shape)


def noise(shape, name):
    """Between 0.5 and 1.5 in size, and of either sign."""
    values = uniform(tuple(shape), str(name))
    return torch.tensor(values + 0.5 * np.sign(values))


def numbers(result):
    if dataclasses.is_dataclass(result):
        columns = {name: x for name, x in vars(result).items() if isinstance(x, Tensor)}
        return {
            name: x
            for name, x in columns.items()
            if name not in ("box_size", "scale_factor", "spacing", "sigma8")
        }
    return {"": torch.as_tensor(tracked_tensor(result), dtype=torch.float64)}


def call(function, arguments):
    torch.default_generator.manual_seed(0)
    result = function(**arguments)
    return list(result)[-1] if inspect.isgenerator(result) else result


def sizes_of(name, arguments):
    result = numbers(call(function_named(name), arguments))
    return {key: values.detach().double().abs().max().item() or 1 for key, values in result.items()}


class Line:
    """A function along a line through some of its arguments, as one number that curves."""

    def __init__(self, name, arguments, sizes, paths):
        self.name, self.arguments, self.sizes, self.paths = name, arguments, sizes, paths

    def __call__(self, t, function=None):
        def moved(path, leaf):
            if path not in self.paths:
                return leaf
            return leaf * (1 + t * noise(getattr(leaf, "shape", ()), path))

        result = call(function or function_named(self.name), mapped(self.arguments, moved))
        total = ZERO
        for key, values in numbers(result).items():
            scaled = values.double() / self.sizes[key]
            total = total + (noise(values.shape, key) * (scaled + scaled.square())).mean()
        return total

    @functools.cache  # noqa: B019
    def at_ends(self, function, slopes):
        f = functools.partial(self, function=function)
        return torch.stack([backward(f, t) if slopes else f(t) for t in ENDS])

    def expected(self, what):
        if what in ("values", "slopes"):
            return self.at_ends(None, what == "slopes")
        difference = -self.at_ends(STAND_INS.get(self.name), what == "second").diff()[0] / STEP / 2
        if what == "first" and any((self.name, path[0]) in OWN_GRADIENT for path in self.paths):
            own = backward(self)
            assert not torch.isclose(own, difference, rtol=1e-3)
            return own
        return difference

    def answer(self, route):
        """What the table should say of a route."""
        _, what, take = route
        try:
            found = take(self)
        except NotImplementedError as error:
            if "torchfof cannot" not in str(error):
                raise
            return "no"
        bounds = (
            {"rtol": 1e-11, "atol": 1e-12} if what == "values" else {"rtol": 1e-5, "atol": 1e-7}
        )
        torch.testing.assert_close(found, self.expected(what), **bounds)
        return "yes"


@dataclasses.dataclass(frozen=True)
class Row:
    functions: tuple
    """None are named in a row for all of them."""
    arguments: tuple
    rest: bool
    """Whether it also stands for the arguments that no row names."""
    cells: tuple


def manual_rows():
    table = re.search(rf"\| {' . '.join(COLUMNS)} \|\n.*\n((?:\|.*\n)+)", MANUAL.read_text())[1]
    rows = []
    for line in table.splitlines():
        functions, arguments, *cells = (cell.strip() for cell in line.split("|")[1:-1])
        named = (tuple(re.findall(r"`([\w.]+)`", cell)) for cell in (functions, arguments))
        row = Row(*named, bool(re.search("All|rest", arguments)), tuple(cells))
        rows.append(row if functions else dataclasses.replace(row, functions=rows[-1].functions))
    return rows


def row_of(name, path):
    own = [row for row in ROWS if name in row.functions]
    named = [
        row for row in own + [r for r in ROWS if not r.functions] if set(row.arguments) & set(path)
    ]
    found = named or [row for row in own if row.rest]
    assert found, f"the table has no row for {path} of {name}"
    return found[0]


ROWS = manual_rows()


@pytest.fixture(scope="module", autouse=True)
def one_rank():
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield
    dist.destroy_process_group()


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(
    "routes",
    [pytest.param(QUICK, id="quick"), pytest.param(OTHERS, id="others", marks=pytest.mark.slow)],
)
def test_right_or_refused(name, routes):
    for arguments in CALLS[name]()[: None if routes is QUICK else 1]:
        by_row, through = {}, functools.partial(Line, name, arguments, sizes_of(name, arguments))
        for path in leaves(arguments):
            by_row.setdefault(row_of(name, path), []).append(path)
        for row, paths in by_row.items():
            together, each = through(paths), [through([path]) for path in paths]
            for label, route in routes.items():
                expected = route[0] and row.cells[COLUMNS.index(route[0])]
                # One argument's refusal must not stand for another's.
                for line in each if expected == "no" else [together]:
                    try:
                        answer = line.answer(route)
                    except Exception as error:
                        raise AssertionError(f"{label} by {line.paths}: {error}") from error
                    assert answer == (expected or answer), f"{label} by {line.paths}"


@pytest.mark.parametrize("last", ["evolve", "redshift_space", "find_halos_so"])
def test_omega_passes_through_a_simulated_cosmology(last):
    def chain(omega):
        snapshot = torchfof.simulate(**SIMULATION, omega_matter=omega)
        assert isinstance(snapshot.cosmology.omega_matter, float)
        # Other particles, so that the cosmology alone carries the derivative.
        if last == "find_halos_so":
            moved = dataclasses.replace(clumps(), cosmology=snapshot.cosmology)
            return torchfof.find_halos_so(moved, definition="mvir", min_members=10).radius.sum()
        moved = dataclasses.replace(simulated(), cosmology=snapshot.cosmology)
        return function_named(last)(moved).positions.square().mean()

    expected = (chain(0.3 + STEP) - chain(0.3 - STEP)) / (2 * STEP)
    assert expected.abs() > 1e-3
    for route in ("backward", "func.jvp"):
        found = QUICK[route][2](lambda t: chain(0.3 + t))
        torch.testing.assert_close(found, expected, rtol=1e-5, atol=0)


def public_functions():
    for name in [*torchfof.__all__, *(f"distributed.{n}" for n in torchfof.distributed.__all__)]:
        member = function_named(name)
        if inspect.isfunction(member):
            yield name
        elif inspect.isclass(member):
            methods = (
                n
                for n, method in inspect.getmembers(member, inspect.isfunction)
                if method.__module__.startswith("torchfof")
            )
            yield from (f"{name}.{method}" for method in methods if not method.startswith("_"))


def test_nothing_is_missing_from_the_table():
    floating = r"\b(float|Tensor|Snapshot|HaloCatalog|Cosmology|Points)\b"
    for name in public_functions():
        parameters = inspect.signature(function_named(name)).parameters.values()
        annotations = {p.name: p.annotation for p in parameters}
        assert all(
            hint is not inspect.Parameter.empty
            for key, hint in annotations.items()
            if key != "self"
        )
        takes = {key for key, hint in annotations.items() if re.search(floating, str(hint))}
        if takes and name not in FILES:
            assert name in CALLS, f"{name} needs an example call, and a row in {MANUAL.name}"
            missing = takes.difference(*CALLS[name](), INTEGERS)
            assert not missing, f"no example call of {name} gives {missing}"
    assert all(f"`{name}`" in MANUAL.read_text() for name in FILES)


def test_nothing_in_the_table_is_untested():
    assert {name for row in ROWS for name in row.functions} <= set(CALLS)
    used = {
        (row_of(name, path), part)
        for name, calls in CALLS.items()
        for arguments in calls()
        for path in leaves(arguments)
        for part in (None, *path)
    }
    assert not {(row, part) for row in ROWS for part in row.arguments or [None]} - used
    assert {cell for row in ROWS for cell in row.cells} == {"yes", "no"}
