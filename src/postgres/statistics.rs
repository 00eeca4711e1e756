//! The server's counts of written rows, with all that decides whether they are complete.
//!
//! A session reports its counts only between transactions, and not more than once a second. From PostgreSQL 15 on,
//! one that stays idle reports the rest within ten seconds. On 14 it keeps them until its next transaction ends, and
//! readers get a file that may be half a second old. Counts are lost in a crash, and can be reset or switched off.

use std::collections::HashMap;

use super::{Connection, Moment};
use crate::model::{Result, Time, sql};

/// Counts of rows that transactions have written to one heap, whether or not they have committed.
#[derive(Clone, Copy, Default)]
pub struct WriteCounts {
    pub inserted: u64,
    pub updated_or_deleted: u64,
}

/// One reading of the statistics.
pub struct Statistics {
    /// From just before the counts were read.
    pub moment: Moment,
    /// By oid.
    pub counts: HashMap<u32, WriteCounts>,
    /// It changes whenever counts may have been lost.
    pub epoch: String,
    /// The counts have all that was committed after this time, up to `moment`. `None` if there is no such time.
    pub complete_after: Option<Time>,
}

impl Statistics {
    pub fn read(connection: &mut Connection, heaps: impl IntoIterator<Item = u32>) -> Result<Self> {
        let has_idle_reports = connection.server_version() >= 150_000;
        // Another role's session shows no state, and so counts as busy. Our own sessions write no rows.
        let sessions = connection.query_one(&format!(
            "SELECT {}, coalesce(bool_or(state IS DISTINCT FROM 'idle'), false),
                    coalesce((extract(epoch FROM max(state_change)) * 1000000)::int8, 0)
             FROM pg_stat_activity
             WHERE datname = current_database() AND pid <> pg_backend_pid() AND usesysid IS NOT NULL
               AND application_name IS DISTINCT FROM 'pg_arrow'
               AND ({has_idle_reports} AND state = 'idle' AND state_change < now() - interval '12 s') IS NOT TRUE",
            Moment::columns()
        ))?;
        let moment = Moment::from_row(&sessions)?;
        let row = connection.query_one(&format!(
            "SELECT (SELECT coalesce(json_object_agg(oid, json_build_array(pg_stat_get_tuples_inserted(oid),
                                pg_stat_get_tuples_updated(oid) + pg_stat_get_tuples_deleted(oid))), '{{}}')
                     FROM unnest({}) AS oid),
                    concat_ws(' ', pg_postmaster_start_time(), pg_conf_load_time(), pg_stat_get_bgwriter_stat_reset_time(),
                              (SELECT pg_stat_get_db_stat_reset_time(oid) FROM pg_database WHERE datname = current_database())),
                    NOT pg_is_in_recovery() AND current_setting('track_counts')::bool
                        AND NOT EXISTS (SELECT FROM pg_db_role_setting, unnest(setconfig) AS setting WHERE setting LIKE 'track_counts=%')
                        AND ({has_idle_reports} OR coalesce(extract(epoch FROM pg_stat_get_snapshot_timestamp()) * 1000000 > {}, false))",
            sql::oids(heaps),
            moment.now.time.0
        ))?;
        let counts: HashMap<u32, (u64, u64)> = row.json(0)?;
        let named =
            |(oid, (inserted, updated_or_deleted))| (oid, WriteCounts { inserted, updated_or_deleted });
        let is_counting = row.flag(2)? && !sessions.flag(Moment::WIDTH)?;
        Ok(Self {
            moment,
            counts: counts.into_iter().map(named).collect(),
            epoch: row.get(1)?,
            complete_after: is_counting.then_some(Time(sessions.get(Moment::WIDTH + 1)?)),
        })
    }
}
