//! Publishing tables and reading the catalog hold nobody up.
