//! A copy goes on where it was, from the primary or from a replica.
