//! Has the throwaway server of `scripts/fuzz` write the samples, so that the seeds are PostgreSQL's own bytes.

use super::samples::SAMPLES;
use crate::model::{Error, Lsn, Result, Stop};
use crate::physical::internals::page;
use crate::physical::{Decoder, Record, WalFormat};
use crate::postgres::{Connection, Endpoint, Row};
use crate::types::parse_bytea;

const SEGMENT_BYTES: u32 = 16 << 20;

/// A server in which the table `s0` has the first sample in its column `v`, `s1` the second, and so on.
pub struct Server {
    pub connection: Connection,
    /// The WAL segment that has the writes to those tables starts here.
    start: Lsn,
}

impl Server {
    /// Makes the tables anew. The slot `seeds` has their changes, for the publication `seeds`.
    pub fn with_samples() -> Result<Self> {
        let source = std::env::var("PG_ARROW_FUZZ_SERVER").map_err(Error::usage_from)?;
        let mut connection = Endpoint::parse(&source, None)?.connect(&Stop::default())?;
        connection.execute(
            "DROP PUBLICATION IF EXISTS seeds; DROP SCHEMA public CASCADE; CREATE SCHEMA public;
             CREATE EXTENSION hstore; CREATE EXTENSION ltree; CREATE EXTENSION cube;
             CREATE TYPE pair AS (a numeric, b text[]); CREATE PUBLICATION seeds FOR ALL TABLES",
        )?;
        connection.execute("SELECT pg_create_logical_replication_slot('seeds', 'pgoutput', true)")?;
        connection.execute("SELECT pg_switch_wal()")?;
        let start: Lsn = connection.query_one("SELECT pg_current_wal_insert_lsn()")?.get(0)?;
        for (number, sample) in SAMPLES.iter().enumerate() {
            let value = sample.sql;
            connection.execute(&format!(
                "CREATE TABLE s{number} AS SELECT {value} AS v; ALTER TABLE s{number} REPLICA IDENTITY FULL;
                 INSERT INTO s{number} VALUES (NULL); UPDATE s{number} SET v = {value} WHERE v IS NULL;
                 INSERT INTO s{number} VALUES (NULL); DELETE FROM s{number} WHERE v IS NULL"
            ))?;
        }
        for statement in ["SELECT FROM s0 FOR UPDATE", "VACUUM FREEZE s0", "CHECKPOINT"] {
            connection.execute(statement)?;
        }
        // Each of these is the first change of its page since the checkpoint, and so has the page's image.
        for (number, method) in ["off", "on"].into_iter().enumerate() {
            connection.execute(&format!("SET wal_compression = {method}; UPDATE s{number} SET v = v"))?;
        }
        Ok(Self { connection, start })
    }

    pub fn major_version(&self) -> u32 {
        self.connection.server_version() / 10_000
    }

    /// The values of a query's one column of type `bytea`.
    pub fn query_bytes(&mut self, sql: &str) -> Result<Vec<Vec<u8>>> {
        let parse = |row: &Row| {
            let mut bytes = Vec::new();
            let parsed = parse_bytea(row.get::<String>(0)?.as_bytes(), &mut bytes);
            parsed.map(|_| bytes).ok_or_else(|| Error::malformed("the answer is no bytea"))
        };
        self.connection.query(sql)?.iter().map(parse).collect()
    }

    /// The whole output of a binary `COPY` of a query.
    pub fn copy(&mut self, query: &str) -> Result<Vec<u8>> {
        let mut output = Vec::new();
        self.connection.copy_out(&format!("COPY ({query}) TO STDOUT (FORMAT binary)"), |data| {
            output.extend_from_slice(data);
            Ok(())
        })?;
        Ok(output)
    }

    /// The first page of a sample's table.
    pub fn page(&mut self, sample: usize) -> Result<page::Page> {
        let file =
            self.query_bytes(&format!("SELECT pg_read_binary_file(pg_relation_filepath('s{sample}'))"))?;
        file.concat().first_chunk().copied().ok_or_else(|| Error::malformed("the table has no page"))
    }

    /// The contents of the first few records of each kind that `is_wanted`.
    pub fn records(&mut self, is_wanted: impl Fn(&Record<'_>) -> bool) -> Result<Vec<Vec<u8>>> {
        let row = self
            .connection
            .query_one("SELECT system_identifier, pg_current_wal_lsn() FROM pg_control_system()")?;
        let format =
            WalFormat::new(self.major_version(), row.get::<i64>(0)?.cast_unsigned(), SEGMENT_BYTES, 8192)?;
        let start = format.segment_start(self.start);
        let name = format.segment_name(1, start);
        let length = row.get::<Lsn>(1)?.since(start);
        let wal =
            self.query_bytes(&format!("SELECT pg_read_binary_file('pg_wal/{name}', 0, {length})"))?.concat();
        let mut records: Vec<Vec<u8>> = Vec::new();
        Decoder::new(format, start).feed(&wal, |record| {
            let of_its_kind =
                records.iter().filter(|other| other.starts_with(&[record.rmgr, record.info])).count();
            if is_wanted(record) && (of_its_kind < 4 || (of_its_kind < 8 && record.body()?.image_bytes > 0)) {
                records.push(record.contents());
            }
            Ok(())
        })?;
        Ok(records)
    }
}
