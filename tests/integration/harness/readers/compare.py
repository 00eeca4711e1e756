"""Compares an Arrow table with the rows that PostgreSQL printed, as multisets."""

import json
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
from mapping import Mapping, Unheld, WrongType, is_list, is_text

OUR_COLUMNS = {"_op", "_lsn", "_seq", "_xid", "_commit_time", "_rescued", "_unchanged"}
ROWS_SHOWN = 8


def plain(kind: pa.DataType) -> pa.DataType:
    """One type for each reader's variant of it, with dates and times as the numbers they are stored as."""
    if pa.types.is_timestamp(kind):
        return pa.int64()
    if pa.types.is_date32(kind):
        return pa.int32()
    if is_text(kind):
        return pa.large_string()
    if is_list(kind):
        return pa.large_list(plain(kind.value_type))
    if pa.types.is_struct(kind):
        return pa.struct([(child.name, plain(child.type)) for child in kind])
    return kind


def without_null_lists(value: object, kind: pa.DataType) -> object:
    """What PyIceberg makes of a value: it rebuilds each list of structs, and forgets which were NULL."""
    if is_list(kind) and pa.types.is_struct(kind.value_type):
        return [without_null_lists(item, kind.value_type) for item in value or []]
    if isinstance(value, dict):
        return {child.name: without_null_lists(value[child.name], child.type) for child in kind}
    return value


def rescued_cell(text: str, stand_in: object, kind: pa.DataType) -> str:
    # The mapping does not say how much of a list or struct survives a part that cannot be held.
    return f"{text!r} rescued" + ("" if pa.types.is_nested(kind) else f" behind {stand_in!r}")


def found_cells(table: pa.Table, name: str, rescued: list[dict[str, str]]) -> list[str]:
    """Cells are compared by `repr`, which tells -0.0 from 0.0 and makes NaN equal itself."""
    kind = table[name].type
    values = table[name].cast(plain(kind)).to_pylist()
    return [
        rescued_cell(texts[name], value, kind) if name in texts else repr(value)
        for value, texts in zip(values, rescued, strict=True)
    ]


def show(title: str, rows: Counter[tuple[str, ...]]) -> str:
    lines = [f"\n  {rows.total()} {title}"] if rows else []
    for row, count in sorted(rows.items())[:ROWS_SHOWN]:
        cells = (cell if len(cell) < 200 else f"{cell[:160]}… ({len(cell)} long)" for cell in row)
        lines.append(f"\n    {count} of ({', '.join(cells)})")
    return "".join(lines)


@dataclass
class Expected:
    columns: list[list[str]]
    catalog: dict[str, Any]
    rows: list[list[str | None]]
    parsed: dict[tuple[int, pa.DataType, bool], list[str]] = field(default_factory=dict)

    def cells(self, index: int, kind: pa.DataType, null_lists: bool) -> list[str]:
        parse = Mapping(**self.catalog).parser(self.columns[index][1], kind)

        def cell(text: str | None) -> str:
            try:
                value = None if text is None else parse(text)
                return repr(value if null_lists else without_null_lists(value, kind))
            except Unheld as unheld:
                return rescued_cell(text, unheld.stand_in, kind)

        key = (index, plain(kind), null_lists)
        if key not in self.parsed:
            self.parsed[key] = [cell(row[index]) for row in self.rows]
        return self.parsed[key]

    def difference(self, table: pa.Table, null_lists: bool) -> str | None:
        found_names = table.column_names
        names = [f"{n}_" if n in OUR_COLUMNS and f"{n}_" in found_names else n for n, _ in self.columns]
        if [name for name in found_names if name in names or name not in OUR_COLUMNS] != names:
            return f"the columns are {found_names}, not {names}"

        expected_columns = []
        for index, name in enumerate(names):
            try:
                expected_columns.append(self.cells(index, table[name].type, null_lists))
            except WrongType as wrong:
                return f"column {name}: {wrong}"

        rescued = [{}] * table.num_rows
        if "_rescued" in found_names and "_rescued" not in names:
            rescued = [json.loads(text) if text else {} for text in table["_rescued"].to_pylist()]
        expected = Counter(zip(*expected_columns, strict=True))
        found = Counter(zip(*(found_cells(table, name, rescued) for name in names), strict=True))
        if found == expected:
            return None
        return (
            f"{table.num_rows} rows where PostgreSQL has {len(self.rows)}, of ({', '.join(names)})"
            + show("missing", expected - found)
            + show("unexpected", found - expected)
        )
