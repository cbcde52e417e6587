"""The training config: its keys, and how a YAML file and overrides become one."""

import copy
import difflib
from collections import Counter
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic
import yaml
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from torchfof._classifier.architecture import Architecture
from torchfof._classifier.grouping import Grouping
from torchfof._data.definitions import as_definition
from torchfof._io.atomic import PathLike
from torchfof._io.yaml_limits import MAX_DEPTH, check_yaml

FORMAT_VERSION = 3
MISTAKES_SHOWN = 8
UniverseKey = Literal["sigma8", "omega_matter", "omega_baryon", "h", "n_s", "scale_factor"]


class _Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Simulation(_Section):
    seeds: list[NonNegativeInt] | None = None
    noise: str | None = None
    initial_conditions: str | None = None
    particles: PositiveInt = 32
    box_size: PositiveFloat = 32.0
    steps: PositiveInt = 20
    mesh_factor: PositiveInt = 3
    universe: dict[UniverseKey, PositiveFloat] = {}

    @pydantic.model_validator(mode="after")
    def _one_origin(self) -> "Simulation":
        if [self.seeds, self.noise, self.initial_conditions].count(None) != 2:
            raise ValueError("give either `seeds` or `noise`, or `initial_conditions`")
        if self.initial_conditions is not None and self.universe:
            raise ValueError("the initial conditions state the universe; drop `universe`")
        return self


class Source(_Section):
    snapshot: str | None = None
    simulate: Simulation | None = None
    twin: str | None = None
    labels: str | None = None

    @pydantic.model_validator(mode="before")
    @classmethod
    def _from_name(cls, given: object) -> object:
        return {"snapshot": given} if isinstance(given, str) else given

    @pydantic.model_validator(mode="after")
    def _one_origin(self) -> "Source":
        if (self.snapshot is None) == (self.simulate is None):
            raise ValueError("give either `snapshot` or `simulate`")
        if self.simulate is not None and self.twin is not None and self.simulate.seeds is not None:
            raise ValueError("a `twin` shares its phases; give `simulate` its `noise`, not `seeds`")
        if self.simulate is not None and self.simulate.initial_conditions and self.twin is None:
            raise ValueError("`initial_conditions` lie beside a `twin`; name that too")
        if self.simulate is not None and self.twin is None and self.labels not in (None, "so"):
            raise ValueError("`labels` belong to a snapshot; name it as `twin`")
        return self


class Data(_Section):
    root: str = "."
    train: list[Source] = pydantic.Field(min_length=1)
    validation: list[Source] = pydantic.Field(min_length=1)
    crop: PositiveInt = 32
    margin: NonNegativeInt = 2
    augment: bool = True
    workers: NonNegativeInt = 0


class Training(_Section):
    epochs: PositiveInt = 120
    crops_per_epoch: PositiveInt = 256
    batch_size: PositiveInt = 2
    learning_rate: PositiveFloat = 1e-3
    weight_decay: NonNegativeFloat = 0.0
    host_weight: PositiveFloat = 1.0
    schedule: Literal["constant", "cosine"] = "constant"
    patience: PositiveInt = 20
    precision: Literal["32-true", "bf16-mixed", "16-mixed"] = "32-true"
    accelerator: Literal["auto", "cpu", "cuda"] = "auto"
    devices: PositiveInt = 1
    nodes: PositiveInt = 1


class Config(_Section):
    version: int = FORMAT_VERSION
    output: str
    definition: Annotated[str, pydantic.BeforeValidator(as_definition)] = "m200b"
    seed: NonNegativeInt = 0
    start_from: str | None = None
    model: Architecture = Architecture()
    halos: Grouping = Grouping()
    data: Data
    training: Training = Training()

    @pydantic.model_validator(mode="after")
    def _crop_fits(self) -> "Config":
        stride = 2 ** (self.model.levels - 1 + self.model.pruned)
        if self.data.crop % stride or self.data.crop <= 2 * self.data.margin:
            raise ValueError(
                f"data.crop must be a multiple of {stride}, and over twice data.margin"
            )
        return self


class _Loader(yaml.SafeLoader):
    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        """Looks for repeated keys before a merge key adds those that may be overridden."""
        node = super().compose_mapping_node(anchor)
        keys = Counter(key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode))
        if repeated := [key for key, count in keys.items() if count > 1]:
            raise yaml.YAMLError(f"the key {repeated[0]} is given twice; keep one")
        return node


def _shorten(text: object) -> str:
    """Puts text on one line, and leaves out the middle if it is long."""
    line = " ".join(str(text).split())
    return line if len(line) <= 300 else f"{line[:200]} ... {line[-80:]}"


def _parse(text: str | bytes, origin: object) -> Any:
    try:
        check_yaml(text)
        return yaml.load(text, _Loader)
    except yaml.reader.ReaderError as error:
        raise ValueError(
            f"{origin} has a stray byte at position {error.position}; save it as UTF-8"
        ) from error
    # PyYAML lets the errors of a bad date, number or tagged value through.
    except (yaml.YAMLError, ValueError, LookupError, AttributeError) as error:
        raise ValueError(f"{origin} is not valid YAML: {_shorten(error)}") from error


def _read_config(source: PathLike) -> bytes:
    if Path(source).is_file():
        return Path(source).read_bytes()
    files = resources.files("torchfof.configs").iterdir()
    shipped = {file.name[:-5]: file for file in files if file.name.endswith(".yaml")}
    name = str(source).removeprefix("configs/").removesuffix(".yaml")
    if name not in shipped:
        raise FileNotFoundError(f"{source} is no file, and not one of {', '.join(sorted(shipped))}")
    return shipped[name].read_bytes()


def _describe(error: Any) -> str:
    key = ".".join(map(str, error["loc"]))
    if error["type"] not in ("extra_forbidden", "unexpected_keyword_argument"):
        return f"{key or 'config'}: {error['msg'].removeprefix('Value error, ')}"
    sections = (Config, Data, Training, Source, Simulation)
    known = [name for part in sections for name in part.model_fields]
    known += [*vars(Architecture()), *vars(Grouping())]
    close = difflib.get_close_matches(str(error["loc"][-1]), known, 1)
    advice = f"did you mean {close[0]}?" if close else "see docs/classifier.md"
    return f"unknown key {key}; {advice}"


def load_config(source: PathLike, overrides: Sequence[str] = ()) -> Config:
    """Reads a file or a shipped config, and applies overrides such as `section.key=value`."""
    values = _parse(_read_config(source), source)
    if not isinstance(values, dict):
        raise ValueError(f"{source} is no config: it must map keys to values")
    if isinstance(version := values.get("version"), int) and version > FORMAT_VERSION:
        raise ValueError(f"{source} has config format {version}; upgrade torchfof")
    for override in overrides:
        key, equals, text = override.partition("=")
        *sections, last = key.split(".")
        target = values
        for section in sections:
            if isinstance(target, dict):  # an alias may share the section, so change a copy
                target[section] = copy.copy(target.get(section, {}))
                target = target[section]
        if not equals or not isinstance(target, dict) or len(sections) > MAX_DEPTH:
            raise ValueError(
                f"an override is KEY=VALUE, such as training.epochs=5, not {_shorten(override)!r}"
            )
        # Paths stay text, whatever YAML would make of them.
        target[last] = (
            text if last in ("output", "root") else _parse(text, f"the value of {_shorten(key)}")
        )
    try:
        # Later versions only added keys, with defaults that mean what version 1 did.
        return Config.model_validate(values).model_copy(update={"version": FORMAT_VERSION})
    except pydantic.ValidationError as error:
        mistakes = [_shorten(_describe(mistake)) for mistake in error.errors()[:MISTAKES_SHOWN]]
        if (more := error.error_count() - len(mistakes)) > 0:
            mistakes.append(f"and {more} more")
        raise ValueError(f"{source}: {'; '.join(mistakes)}") from None
