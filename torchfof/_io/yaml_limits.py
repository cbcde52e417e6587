"""Refuses YAML that would take unbounded time, memory or recursion to load or to print."""

from dataclasses import dataclass

MAX_DEPTH = 50
# All aliases together may expand to this many values and characters.
MAX_REPEATED = 100_000


@dataclass
class _Extent:
    """The size and nesting depth that a value would have with its aliases expanded."""

    size: int = 1
    depth: int = 0
    is_open: bool = False


def check_yaml(text: str | bytes) -> None:
    """Walks the parser's events, which needs no recursion and expands no alias.

    Raises:
        yaml.YAMLError: the text is not YAML, is nested too deeply, or has a cycle of aliases or
            aliases that multiply. A merge key takes an alias, so it counts as one.
    """
    import yaml

    anchors: dict[str | None, _Extent] = {}
    enclosing, repeated = [_Extent()], 0
    for event in yaml.parse(text, yaml.SafeLoader):
        line = f"line {event.start_mark.line + 1}" if event.start_mark else "a line"
        if isinstance(event, yaml.CollectionStartEvent):
            value = anchors[event.anchor] = _Extent(depth=1, is_open=True)
        elif isinstance(event, yaml.CollectionEndEvent):
            value = enclosing.pop()
            value.is_open = False
        elif isinstance(event, yaml.ScalarEvent):
            value = anchors[event.anchor] = _Extent(size=1 + len(event.value))
        elif isinstance(event, yaml.AliasEvent):
            value = anchors.get(event.anchor, _Extent())  # The loader reports unknown anchors.
            repeated += value.size
            if value.is_open:
                raise yaml.YAMLError(f"{line} has an alias inside the value it names; remove it")
            if repeated > MAX_REPEATED:
                raise yaml.YAMLError(
                    f"by {line}, aliases stand for over {MAX_REPEATED:,} characters; use fewer"
                )
        else:
            continue
        if len(enclosing) - 1 + value.depth > MAX_DEPTH:
            raise yaml.YAMLError(f"{line} is nested over {MAX_DEPTH} levels deep; flatten it")
        if value.is_open:
            enclosing.append(value)
        else:
            enclosing[-1].size += value.size
            enclosing[-1].depth = max(enclosing[-1].depth, value.depth + 1)
