//! The jobs that write and look after an archive.
