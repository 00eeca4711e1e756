//! How often a busy table gets a snapshot.
//!
//! A paused stream can go on only from a snapshot that the newest metadata file lists, and each commit writes that file
//! whole. A week of commits every five seconds would make it 50 MB. So a table with many snapshots rests after each,
//! and its next snapshot covers all the lake's commits since.

use std::time::Duration;

use crate::model::Keep;

/// A table that lists no more snapshots than this gets a snapshot for each commit.
const UNPACED_SNAPSHOTS: usize = 1000;
/// How many more snapshots a table gets within `--keep`.
const PACED_SNAPSHOTS: u32 = 8000;
const LONGEST_REST: Duration = Duration::from_secs(300);

/// How long a table rests that lists so many snapshots, of which it has just been given `added`.
pub fn rest(keep: Keep, listed: usize, added: u32) -> Duration {
    let each = keep.duration().map_or(LONGEST_REST, |keep| LONGEST_REST.min(keep / PACED_SNAPSHOTS));
    if listed > UNPACED_SNAPSHOTS { each * added } else { Duration::ZERO }
}

#[cfg(test)]
mod tests {
    use super::super::metadata::MOST_SNAPSHOTS;
    use super::*;

    #[test]
    fn a_table_that_changes_all_the_time_lists_every_snapshot_of_up_to_six_weeks() {
        for keep in ["1h", "1d", "7d", "4w", "6w"] {
            let keep: Keep = keep.parse().unwrap();
            // History is expired once it is an eighth longer than it need be.
            let history = keep.duration().unwrap() * 9 / 8;
            let paced = history.div_duration_f64(rest(keep, UNPACED_SNAPSHOTS + 1, 1));
            assert!(UNPACED_SNAPSHOTS + paced as usize <= MOST_SNAPSHOTS, "{keep}");
        }
    }
}
