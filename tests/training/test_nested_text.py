"""Aliases and deep brackets in a config or a checkpoint cost one short line."""

import pytest
from safetensors.torch import save_file
from torchfof.training._checkpoints import SafeCheckpoints
from torchfof.training._config import load_config

START = "output: run\ndata: {train: [a.hdf5], validation: [b.hdf5]}\n"


def chain(levels, first, template):
    """A list of values, each of which is made of aliases of the one before."""
    later = (f"&n{k + 1} " + template.replace("@", f"*n{k}") for k in range(levels))
    return f"[&n0 {first}, {', '.join(later)}]"


CASES = {
    "aliases": (chain(9, "x", "[@, @, @, @, @, @, @, @]"), "line 3, aliases stand for over"),
    "merge keys": (chain(40, "{a: 1}", "{<<: [@, @]}"), "line 3, aliases stand for over"),
    "long text": (chain(2, "x" * 9999, "[@, @, @, @]"), "line 3, aliases stand for over"),
    "fewer aliases": (chain(4, "x", "[@, @, @, @, @, @, @, @]"), "definition must be one of"),
    "cycle": ("&a [1, {b: *a}]", "line 3 has an alias inside"),
    "merge cycle": ("&a {<<: *a}", "line 3 has an alias inside"),
    "brackets": ("[" * 2000 + "]" * 2000, "line 3 is nested"),
    "dashes": ("\n" + "- " * 2000, "line 4 is nested"),
    "deep aliases": (chain(60, "x", "[@]"), "line 3 is nested"),
    "unknown alias": ("*a", "undefined alias"),
    "date": ("2026-13-45", "month must be"),
    "tag": ("!!bool perhaps", "perhaps"),
    "many mistakes": ("mvir\n" + "".join(f"k{n}: 1\n" for n in range(99)), "and 91 more"),
}


@pytest.mark.parametrize("case", CASES)
def test_a_config_is_refused_in_a_line(tmp_path, case):
    value, message = CASES[case]
    (tmp_path / "a.yaml").write_text(f"{START}definition: {value}\n")
    with pytest.raises(ValueError, match=f"a.yaml.*{message}") as caught:
        load_config(tmp_path / "a.yaml")
    assert "\n" not in str(caught.value)
    assert len(str(caught.value)) < 500 + len(str(tmp_path))


@pytest.mark.parametrize("override", ["seed=" + "[" * 2000, "definition" + ".a" * 2000 + "=1"])
def test_an_override_is_refused_in_a_line(override):
    with pytest.raises(ValueError, match=r"^.{,300}(is nested|KEY=VALUE).{,400}$"):
        load_config("quick", [override])


def test_harmless_aliases_and_merge_keys(tmp_path):
    (tmp_path / "a.yaml").write_text("""
        output: run
        model: &empty {}
        training: *empty
        data:
          train:
            - simulate: &first {particles: 16, box_size: 12, seeds: [1]}
            - simulate: &second {<<: *first, seeds: [2]}
          validation:
            - simulate: {<<: *second, box_size: 14}
    """)
    config = load_config(tmp_path / "a.yaml", ["training.epochs=3"])
    run = config.data.validation[0].simulate
    assert (run.particles, run.box_size, run.seeds, config.training.epochs) == (16, 14, [2], 3)


@pytest.mark.parametrize("record", ["[" * 10**5, '{"list": [' * 400 + "]}" * 400], ids=len)
def test_a_checkpoint_with_a_deep_record(tmp_path, record):
    header = {"Format": "torchfof checkpoint", "FormatVersion": "1", "Record": record}
    save_file({}, tmp_path / "last.ckpt", header)
    with pytest.raises(ValueError, match=r"last\.ckpt .*copy it again"):
        SafeCheckpoints().load_checkpoint(tmp_path / "last.ckpt")
