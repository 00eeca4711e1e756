//! Tables that cannot be streamed are kept by comparison.
