"""MPS text with names that no reader can mistake for one another.

Rows, columns and sets have names of their own, so a set of right-hand sides may be called like a
row, and it may have no name at all. HiGHS tells them apart by looking the first word up, and so
misreads such files. Here a name's meaning follows from its place in the line alone.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

_QUADRATIC = {"QUADOBJ", "QMATRIX", "QSECTION"}
_SECTIONS = {
    "NAME",
    "OBJSENSE",
    "ROWS",
    "COLUMNS",
    "RHS",
    "RANGES",
    "BOUNDS",
    "ENDATA",
} | _QUADRATIC
_BOUNDS_WITHOUT_VALUE = {"FR", "MI", "PL", "BV"}
_FIXED_FIELDS = (1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61)


def with_plain_names(text: str) -> str:
    """In free format, with rows r0, r1, … and columns c0, c1, …. `text` may be fixed or free."""
    try:
        return "\n".join(_renamed(text, str.split)) + "\n"
    except ValueError as error:  # only the fixed format has names with spaces
        try:
            return "\n".join(_renamed(text, _fixed_fields)) + "\n"
        except ValueError:
            raise error from None


def _fixed_fields(line: str) -> list[str]:
    return [field for start, end in _FIXED_FIELDS if (field := line[start:end].strip())]


def _renamed(text: str, split: Callable[[str], list[str]]) -> Iterator[str]:
    rows: dict[str, str] = {}
    columns: dict[str, str] = {}
    section = None
    for number, line in enumerate(text.splitlines(), 1):
        if not line.strip() or line.startswith("*"):
            continue
        first, *rest = line.split()
        try:
            if first in _SECTIONS and not line[0].isspace():
                section = first
                kept = {"OBJSENSE": rest, "QSECTION": [rows.get(" ".join(rest), "")]}
                yield " ".join([section, *kept.get(section, [])])
            elif section == "OBJSENSE" or section == "COLUMNS" and "'MARKER'" in rest:
                yield line
            else:
                # The padding keeps HiGHS from taking two short names for one with a space.
                fields = _entry(section, split(line), rows, columns)
                yield " " + " ".join(field.ljust(9) for field in fields)
        except (LookupError, ValueError):
            raise ValueError(
                f"line {number} is not MPS, or names an unknown row or column: {line.strip()!r}; "
                "expand Netlib's files with emps first"
            ) from None
        if section == "ENDATA":
            return
    raise ValueError("it is not in MPS form, since it has no ENDATA")


def _entry(
    section: str | None, fields: list[str], rows: dict[str, str], columns: dict[str, str]
) -> list[str]:
    """The new fields of one line. The rows and columns that it defines are added."""
    if section == "ROWS":
        kind, name = fields
        return [kind, rows.setdefault(name, f"r{len(rows)}")]
    if section == "COLUMNS":
        return [columns.setdefault(fields[0], f"c{len(columns)}"), *_pairs(fields[1:], rows)]
    if section in ("RHS", "RANGES"):  # an odd field is the set's name
        return ["set", *_pairs(fields[len(fields) % 2 :], rows)]
    if section in _QUADRATIC:
        return [columns[fields[0]], *_pairs(fields[1:], columns)]
    if section == "BOUNDS":
        kind, *rest = fields
        if kind not in _BOUNDS_WITHOUT_VALUE:
            return [kind, "set", *_pairs(rest[len(rest) % 2 :], columns)]
        has_set = len(rest) > 1 and rest[1] in columns  # some files give these a value too
        return [kind, "set", columns[rest[1] if has_set else rest[0]]]
    raise ValueError(section)


def _pairs(fields: list[str], names: dict[str, str]) -> Iterator[str]:
    for name, value in zip(fields[::2], fields[1::2], strict=True):
        yield names[name]
        yield repr(float(value.upper().replace("D", "E")))  # Fortran's exponent
