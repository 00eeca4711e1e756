"""The Python package beside the other ways to get a table into pyarrow.

As a program, `dataframes.py READER URL [FILE]` reads the orders, and prints the wall and CPU seconds of that
alone. FILE then gets them as Parquet.
"""

import importlib
import os
import sys
import time
from collections.abc import Callable
from typing import Any

# By name, since they have no types, and each must weigh only on its own run.
load: Callable[[str], Any] = importlib.import_module


def reader(name: str, url: str) -> Callable[[], Any]:
    pa, query = load("pyarrow"), "SELECT * FROM orders"
    if name == "pg_arrow":
        ours = load("pg_arrow")
        return lambda: pa.table(ours.read(url, "orders"))
    if name == "pg_arrow, streaming":
        ours = load("pg_arrow")
        return lambda: sum(
            batch.num_rows for batch in pa.RecordBatchReader.from_stream(ours.read(url, "orders"))
        )
    if name == "ADBC":
        adbc = load("adbc_driver_postgresql.dbapi")

        def fetch() -> object:
            with adbc.connect(url) as connection, connection.cursor() as cursor:
                cursor.execute(query)
                return cursor.fetch_arrow_table()

        return fetch
    connectorx, parts = load("connectorx"), int(name.split()[1])
    return lambda: connectorx.read_sql(
        url, query, return_type="arrow", partition_on="id", partition_num=parts
    )


def peers() -> list[str]:
    cores = os.cpu_count() or 1
    return [*(f"ConnectorX, {parts} partitions" for parts in sorted({cores, cores + 1, 2 * cores})), "ADBC"]


def main(name: str, url: str, file: str | None = None) -> None:
    read = reader(name, url)
    wall, cpu = time.perf_counter(), time.process_time()
    result = read()
    print(time.perf_counter() - wall, time.process_time() - cpu)
    rows = result if isinstance(result, int) else result.num_rows
    if rows != int(os.environ["ROWS"]):
        sys.exit(f"{name} has read {rows} rows")
    if file is not None:
        load("pyarrow.parquet").write_table(result, file)


if __name__ == "__main__":
    main(*sys.argv[1:])
