//! The jobs that read physical files.
