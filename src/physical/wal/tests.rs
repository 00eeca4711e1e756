//! The reader against logs that are made up, cut up and spoilt.
