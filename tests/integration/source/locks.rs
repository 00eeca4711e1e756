//! A reader gives way to the application.
