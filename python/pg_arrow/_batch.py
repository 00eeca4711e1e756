"""The items of the streams."""

from . import _native


class Batch:
    """Some rows, which `pyarrow.record_batch`, `polars.DataFrame`, DuckDB and pandas take with no copy."""

    __module__ = "pg_arrow"

    def __init__(self, data: _native.Batch) -> None:
        self._data = data

    @property
    def schema(self) -> _native.Schema:
        return self._data.schema

    @property
    def num_rows(self) -> int:
        return self._data.num_rows

    def __arrow_c_array__(self, requested_schema: object | None = None) -> tuple[object, object]:
        return self.schema.__arrow_c_schema__(), self._data.array()

    def __arrow_c_stream__(self, requested_schema: object | None = None) -> object:
        return self._data.stream()

    def __repr__(self) -> str:
        return f"<pg_arrow.Batch of {self.num_rows} rows>"


class Delta(Batch):
    """Some changes of one table, in the order in which they happened.

    Deltas come in groups that hold whole transactions: those after `base_lsn`, up to `target_lsn`. Save your
    position only when `continues` is false. A delta with no rows only moves the position.
    """

    __module__ = "pg_arrow"

    def __init__(
        self, data: _native.Batch, table: str, base_lsn: str, target_lsn: str, continues: bool
    ) -> None:
        super().__init__(data)
        self.table = table
        self.base_lsn = base_lsn
        self.target_lsn = target_lsn
        """Unless it continues, a position to resume from and to acknowledge."""
        self.continues = continues

    def __repr__(self) -> str:
        more = ", continuing" if self.continues else ""
        span = f"after {self.base_lsn} up to {self.target_lsn}{more}"
        return f"<pg_arrow.Delta of {self.num_rows} changes of {self.table} {span}>"
