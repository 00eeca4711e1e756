//! Every table of a backup is read, in the forms in which backup tools keep it.
