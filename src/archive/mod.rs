//! The archive: base backups and ranges of WAL, under a commit log.
