//! Questions that are cheap enough to ask many times a second: has the catalog changed, and how is the slot?

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::system::{FLUSHED, WOULD_WAIT, now_columns, read_now};
use super::{Connection, InvisibleTransactions, extensions};
use crate::model::{Error, Lsn, Result};
use crate::schema::{SlotName, Watermark};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);

/// A digest of the versions of all catalog rows that a catalog snapshot reads. It can also change for other
/// reasons.
#[derive(Clone, Debug, PartialEq)]
pub struct CatalogDigest(String);

/// The server's state, all seen in one snapshot.
pub struct Heartbeat {
    pub now: Watermark,
    pub flushed: Lsn,
    /// The transactions that the snapshot does not see.
    pub unseen: InvisibleTransactions,
    pub catalog: Option<CatalogDigest>,
    /// The server would take our stream for a synchronous standby.
    pub would_wait_for_us: bool,
    pub standby: bool,
}

/// What a slot costs the server.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct SlotLoad {
    /// Where the server's WAL ends.
    pub server_position: Lsn,
    /// The WAL that the server keeps for the slot; null if the slot is missing or lost.
    pub wal_held_bytes: Option<u64>,
    /// How much more it may keep under `max_slot_wal_keep_size`; null without that limit.
    pub wal_room_bytes: Option<u64>,
}

/// An SQL expression for the digest. Temporary tables are left out, since some applications create them
/// constantly.
fn digest_column(version: u32) -> String {
    let permanent = |oid: &str| {
        format!(
            "{oid} >= 16384 AND {oid} NOT IN (SELECT oid FROM pg_class WHERE oid >= 16384 AND relpersistence = 't')"
        )
    };
    let mut catalogs = vec![
        "pg_class WHERE oid >= 16384 AND relpersistence <> 't'".to_owned(),
        format!("pg_attribute WHERE attnum > 0 AND {}", permanent("attrelid")),
        format!("pg_index WHERE {}", permanent("indrelid")),
        format!("pg_attrdef WHERE {}", permanent("adrelid")),
        "pg_type WHERE oid >= 16384 AND typrelid = 0 AND typelem = 0".to_owned(),
        // Not the comments on publications, which our own runs write.
        format!("pg_description WHERE classoid = 'pg_class'::regclass AND {}", permanent("objoid")),
    ];
    let whole = ["pg_namespace", "pg_inherits", "pg_enum", "pg_publication", "pg_publication_rel"];
    catalogs.extend(
        whole.into_iter().chain((version >= 150_000).then_some("pg_publication_namespace")).map(Into::into),
    );
    let digest = |rows: &String| format!("(SELECT hash_array_extended(array_agg(xmin), 0) FROM {rows})");
    format!("ARRAY[{}]", catalogs.iter().map(digest).collect::<Vec<_>>().join(", "))
}

impl CatalogDigest {
    pub fn read(connection: &mut Connection) -> Result<Self> {
        let core = digest_column(connection.server_version());
        let row = connection.query_one(&format!("SELECT {core}, {}", extensions::digest_statement()))?;
        Self::with_extensions(connection, row.get(0)?, row.optional(1)?)
    }

    /// Adds the extensions' catalogs to the digest. They come and go, so no prepared statement can name them.
    /// They are read in a later snapshot, which can only find more changes.
    fn with_extensions(connection: &mut Connection, core: String, statement: Option<String>) -> Result<Self> {
        let Some(statement) = statement else { return Ok(Self(core)) };
        match connection.query_within(&statement, ANSWER_TIMEOUT) {
            // A catalog has just been dropped or may not be read, which the next catalog snapshot reports.
            Err(error) if matches!(error.sqlstate(), Some("42P01" | "42501")) => Ok(Self(core)),
            rows => rows?.iter().try_fold(core, |digest, row| Ok(digest + &row.get::<String>(0)?)).map(Self),
        }
    }
}

impl Heartbeat {
    /// Prepares the query. From then on the session must read a heartbeat every second, or another run may
    /// take its slot.
    pub fn prepare(connection: &mut Connection, slot: &SlotName) -> Result<()> {
        connection.execute(&format!(
            "PREPARE heartbeat AS SELECT {}, pg_current_snapshot(), CASE WHEN $1 THEN {} END, {WOULD_WAIT}, pg_is_in_recovery(),
                                 CASE WHEN $1 THEN {} END;
             SET plan_cache_mode = force_generic_plan",
            now_columns(),
            digest_column(connection.server_version()),
            extensions::digest_statement()
        ))?;
        slot.lock_heartbeat(connection)
    }

    /// Reads a heartbeat, with the catalog's digest if `catalog` is set.
    pub fn read(connection: &mut Connection, catalog: bool) -> Result<Self> {
        let rows = connection.query_within(&format!("EXECUTE heartbeat({catalog})"), ANSWER_TIMEOUT)?;
        let row = rows.first().ok_or_else(|| Error::malformed("the server gave no row"))?;
        let (now, flushed) = read_now(row)?;
        let whole = |core| CatalogDigest::with_extensions(connection, core, row.optional(8)?);
        Ok(Self {
            now,
            flushed,
            unseen: InvisibleTransactions::parse(&row.get::<String>(4)?)?,
            catalog: row.optional(5)?.map(whole).transpose()?,
            would_wait_for_us: row.flag(6)?,
            standby: row.flag(7)?,
        })
    }
}

impl SlotName {
    /// Reads what the slot costs the server.
    pub fn load(&self, connection: &mut Connection) -> Result<SlotLoad> {
        let statement = format!(
            "SELECT flushed, CASE WHEN restart_lsn IS NOT NULL AND wal_status <> 'lost' THEN greatest(flushed - restart_lsn, 0) END,
                    CASE WHEN safe_wal_size IS NOT NULL THEN greatest(safe_wal_size, 0) END
             FROM (SELECT {FLUSHED}) AS wal (flushed) LEFT JOIN pg_replication_slots ON slot_name = '{self}'"
        );
        let rows = connection.query_within(&statement, ANSWER_TIMEOUT)?;
        let row = rows.first().ok_or_else(|| Error::malformed("the server gave no row"))?;
        Ok(SlotLoad {
            server_position: row.get(0)?,
            wal_held_bytes: row.optional(1)?,
            wal_room_bytes: row.optional(2)?,
        })
    }
}
