//! PostgreSQL's own files: WAL, and the data directory.
