//! Links the library as a Python extension module.

extern crate pg_arrow;
