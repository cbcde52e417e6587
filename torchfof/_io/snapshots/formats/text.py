"""Text tables of numbers, as programs and spreadsheets save them. Astropy does the parsing."""

import codecs
import contextlib
import csv
import functools
import itertools
import re
import textwrap
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from torchfof._extras import import_extra
from torchfof._io.snapshots.formats.column_names import LABEL, NAME, bare_name, column_names
from torchfof._io.snapshots.formats.other_kinds import refuse_halo_list
from torchfof._io.yaml_limits import check_yaml

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?|nan|inf)", re.IGNORECASE)
CONTROL = r"[\x00-\x08\x0e-\x19]"
# A spreadsheet's error, such as #DIV/0! or #N/A, is a value.
COMMENT = re.compile(r"\s*#(?!DIV/0!|N/A|NAME\?|NUM!|REF!|VALUE!)")
LOOKALIKES = str.maketrans({"\u2212": "-", "\u00a0": " ", "\ufeff": "", "\u200b": "", "\x1a": ""})


def encoding_of(start: bytes) -> str | None:
    """Returns the encoding of a file that begins with `start`, or None if it is binary."""
    if marked := [name for mark, name in BYTE_ORDER_MARKS.items() if start.startswith(mark)]:
        return marked[0]
    for name, zeros, rest in (
        ("utf-16-le", start[1::2], start[::2]),
        ("utf-16-be", start[::2], start[1::2]),
    ):
        if zeros.count(0) > 0.9 * len(zeros) > 0 and 0 not in rest:
            return name
    return None if re.search(CONTROL.encode(), start) else "utf-8"


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in NAME.findall(line)]
    reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    cells = [cell.strip() for cell in next(reader)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _count_numbers(cells: list[str]) -> int:
    return sum(NUMBER.fullmatch(cell) is not None for cell in cells)


def _is_damaged_row(line: str, delimiter: str, width: int) -> bool:
    """Whether a line looks like a row with bad cells, which must not be skipped as a title."""
    cells = _cells(line, delimiter)
    has_shape = len(cells) == width or (delimiter != " " and line.count(delimiter) >= width - 1)
    return has_shape and _count_numbers(cells) > 0 and not COMMENT.match(line)


def _first_row(path: Path, lines: list[tuple[int, str]]) -> tuple[int, str]:
    """Returns the index of the first row of numbers, and the delimiter of its cells."""
    for index, (_, line) in enumerate(lines[:1000]):
        for delimiter in "\t;| ," if not COMMENT.match(line) else "":
            if delimiter == " " and re.search(r",(\s|$)", line):
                continue
            if delimiter in " ," and re.search(r"\d;[-+]?\d", line):
                continue
            cells = _cells(line, delimiter)
            numbers = _count_numbers(cells)
            if numbers >= 2 and (delimiter != " " or 2 * numbers > len(cells)):
                while index and _is_damaged_row(lines[index - 1][1], delimiter, len(cells)):
                    index -= 1
                return index, delimiter
    raise ValueError(f"{path} holds no table of numbers; give a row of two or more on each line")


def _with_decimal_points(path: Path, rows: list[str]) -> list[str]:
    body = "\n".join(rows)
    if not re.search(r"\d,\d", body):
        return rows
    is_decimal = re.search(r"\d,(\d{1,2}|\d{4,})(?!\d)|(?<![\d,])(0|\d{4,}),\d", body)
    if not is_decimal or re.search(r"\d\.\d", body):
        example = re.findall(r"[\d.]+,[\d.,]+", body)[0]
        raise ValueError(
            f"{path}: in {example}, the comma could be a decimal mark or group thousands; save the "
            "numbers with a decimal point and no grouping"
        )
    return body.replace(",", ".").split("\n")


def _without_indent(body: list[tuple[int, str]], above: list[str]) -> list[tuple[int, str]]:
    """Strips tabs that begin every row, unless a line above has a name for each cell."""
    indent = min(len(line) - len(line.lstrip("\t")) for _, line in body)
    if len(_cells(body[0][1], "\t")) in (len(_cells(line.lstrip(), "\t")) for line in above):
        return body
    return [(number, line[indent:]) for number, line in body]


def _parse_rows(ascii_tables: Any, path: Path, body: list[tuple[int, str]], delimiter: str) -> Any:
    rows = [line.replace("\t", " ") if delimiter == " " else line for _, line in body]
    rows = [line.strip(" ").rstrip(delimiter + " ") for line in rows]
    if delimiter == "," and re.search(r'"[-+ ]*[\d.]+,[\d.,]+ *"', "\n".join(rows)):
        # Astropy would drop a comma inside a quoted number.
        rows, delimiter = ["\t".join(_cells(row, ",")) for row in rows], "\t"
    rows = rows if delimiter == "," else _with_decimal_points(path, rows)
    first = _cells(rows[0], delimiter)
    width = len(first)
    if first == list(map(str, range(width))) and "." in "".join(rows[1:2]):
        raise ValueError(
            f"{path}: line {body[0][0]} could number the columns, as pandas does; put their names "
            "there, or write 0.0 if it is a row"
        )
    # Comments are gone already, so Astropy's comment character is one that no text has. Tabs are
    # replaced by another, since Astropy would strip a leading tab and so lose an empty first cell.
    mark = "\x02" if delimiter == "\t" else delimiter
    options = {"format": "no_header", "delimiter": mark, "guess": False, "comment": "\x01"}
    marked = [row.replace(delimiter, mark) for row in rows]
    read = functools.partial(ascii_tables.read, [*marked, ""], **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with contextlib.suppress(ValueError):
            return read(fast_reader={"exponent_style": "fortran"})
        for (number, _), row in zip(body, rows, strict=True):
            if len(_cells(row, delimiter)) != width:
                raise ValueError(
                    f"{path}: line {number} does not have the {width} values of line "
                    f"{body[0][0]}; mend or remove one"
                )
        for (number, _), row in zip(body, rows, strict=True):
            if row.count('"') % 2:
                raise ValueError(f"{path}: line {number} has an unclosed quotation mark; mend it")
        with _as_value_error(path, "table"):
            return read(fast_reader=False)  # The slow reader also takes non-ASCII text.


@contextlib.contextmanager
def _as_value_error(path: Path, kind: str) -> Iterator[None]:
    """Turns a library's error into a one-line ValueError that names the file."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # Astropy and PyYAML raise whatever they run into
        cause = " ".join(str(error).split())
        raise ValueError(f"{path} is no well-formed {kind}; mend it ({cause:.200})") from error


def _read_ecsv(
    ascii_tables: Any, path: Path, lines: list[tuple[int, str]]
) -> tuple[Any, list[int]]:
    comments = itertools.takewhile(lambda entry: entry[1].lstrip().startswith("#"), lines)
    # The header is YAML, but for the line that names the format and those that begin with ##.
    header = {n: line.strip()[1:] for n, line in comments if not re.match(r"\s*#(#| %ECSV)", line)}
    in_place = (header.get(number, "") for number in range(1, max(header, default=0) + 1))
    with _as_value_error(path, "ECSV table"):
        check_yaml(textwrap.dedent("\n".join(in_place)))
        table = ascii_tables.read([line for _, line in lines], format="ecsv")
    table.meta.clear()
    return table, [number for number, _ in lines[len(lines) - len(table) :]]


def read_text_table(
    path: Path, role: Callable[[str], str | None], needed: set[str]
) -> tuple[Any, list[int]]:
    """Returns an Astropy table and each row's line number. See `column_names` for `role`.

    Its `meta` holds a header's "names", if there is one, and the lines "above" the numbers.
    """
    ascii_tables = import_extra(
        "astropy.io.ascii", "formats", f"{path} is a text table, and reading it"
    )
    data = path.read_bytes()
    # Only digits and plain names matter, so a legacy code page can do no harm.
    text = data.decode(encoding_of(data[:4096]) or "utf-8", "replace").translate(LOOKALIKES)
    if binary := re.search(CONTROL, text):
        raise ValueError(
            f"{path} begins as text but is binary from character {binary.start()}: it is damaged, "
            "or in a format that torchfof does not read; docs/files.md lists those"
        )
    numbered = enumerate(re.split(r"\r\n?|\n", text), 1)
    lines = [(number, line) for number, line in numbered if line.strip(' \t,;|"')]
    if long := [number for number, line in lines if len(line) > csv.field_size_limit()]:
        raise ValueError(f"{path}: line {long[0]} is too long for a row; give each its own line")
    if text.startswith("# %ECSV"):
        return _read_ecsv(ascii_tables, path, lines)

    first, delimiter = _first_row(path, lines)
    above = [line for _, line in reversed(lines[:first])]
    # A comment may separate the names with another delimiter than the rows use.
    delimiters = dict.fromkeys([delimiter, " ", ","])
    candidates = [_cells(LABEL.sub("", line, 1), sep) for line in above for sep in delimiters]
    for cells in candidates[: len(delimiters)] + candidates[-len(delimiters) :]:
        refuse_halo_list(path, map(bare_name, cells))
    body = [(number, line) for number, line in lines[first:] if not COMMENT.match(line)]
    body = _without_indent(body, above) if delimiter == "\t" else body
    table = _parse_rows(ascii_tables, path, body, delimiter)
    table.meta["above"] = above
    if names := column_names(path, candidates, table, role, needed):
        table.meta["names"] = names
    return table, [number for number, _ in body]
