//! The engine's ordinary connection to the source, and the goal that its answers set for the stream.

use super::watermarks::Watermarks;
use crate::model::{ErrorKind, Lsn, Result, Stop};
use crate::postgres::{self, Connection};
use crate::schema::pgoutput::RelationColumn;
use crate::schema::{TypeUse, Watermark};
use crate::types::PgType;

/// All that a migration asks the source. The model test answers these without a server.
pub(super) trait SourceQueries {
    /// Makes the run go on to the present, which lies past `after`, and returns that position.
    fn extend_goal(&mut self, after: Lsn) -> Result<Lsn>;

    /// The type of a column that the stream has announced. `None` if the type has been dropped since.
    fn resolve_type(&mut self, column: &RelationColumn) -> Result<Option<PgType>>;
}

/// The source, as the engine's thread talks to it.
pub(super) struct Server<'a> {
    pub connection: &'a mut Connection,
    /// Ends the waits for the server.
    pub stop: &'a Stop,
    /// A run does not end before the stream is here.
    pub goal: Lsn,
    pub watermarks: Watermarks,
}

impl<'a> Server<'a> {
    pub fn new(connection: &'a mut Connection, stop: &'a Stop, from: Watermark) -> Self {
        Self { connection, stop, goal: from.lsn, watermarks: Watermarks::starting_at(from.time) }
    }

    /// Makes the run go on to the present, and returns that position.
    pub fn extend_goal_to_now(&mut self) -> Result<Lsn> {
        self.extend_goal(Lsn::default())
    }

    /// Makes the run go on to an earlier reading of the present, when the WAL was `flushed` so far.
    pub fn extend_goal_to(&mut self, reading: Watermark, flushed: Lsn) -> Result<()> {
        if flushed < reading.lsn {
            postgres::barrier(self.connection, Lsn::default(), self.stop)?;
        }
        self.watermarks.push(reading);
        self.goal = self.goal.max(reading.lsn);
        Ok(())
    }

    /// Takes a watermark without extending the goal.
    pub fn read_clock(&mut self) -> Result<()> {
        self.watermarks.push(postgres::now(self.connection)?.0);
        Ok(())
    }
}

impl SourceQueries for Server<'_> {
    fn extend_goal(&mut self, after: Lsn) -> Result<Lsn> {
        let now = postgres::barrier(self.connection, after, self.stop)?;
        self.watermarks.push(now);
        self.goal = self.goal.max(now.lsn);
        Ok(now.lsn)
    }

    fn resolve_type(&mut self, column: &RelationColumn) -> Result<Option<PgType>> {
        let used = TypeUse { oid: column.type_oid, typmod: column.typmod, dimensions: 0 };
        match postgres::resolve_types(self.connection, &[used]) {
            Ok(mut types) => Ok(types.pop().map(|(_, pg_type)| pg_type)),
            Err(error) if error.kind() == ErrorKind::Refused => Ok(None),
            Err(error) => Err(error),
        }
    }
}
