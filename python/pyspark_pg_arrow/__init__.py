"""Spark finds the format `pg_arrow` by the name of this package."""

from pg_arrow.spark import PgArrowDataSource as DefaultSource

__all__ = ["DefaultSource"]
