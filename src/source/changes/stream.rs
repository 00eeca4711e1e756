//! What passes from a source of changes to a sink, and the traits that a sink implements.

use std::sync::Arc;

use arrow_array::RecordBatch;

use super::{ChangeSchema, StreamReport};
use crate::model::{Control, Lsn, Result, TableName};
use crate::output::{Manifest, OutputSlot};
use crate::schema::ExclusionMatches;
use crate::source::slot::{Acknowledgements, SlotFolder};

/// Where changes go. A source asks it where to start, and has it open a sink once the tables are known.
pub trait ChangeDestination {
    /// What earlier runs have delivered. A slot asks once it has kept other runs out.
    fn resume_point(&mut self) -> Result<ResumePoint> {
        Ok(ResumePoint::default())
    }

    /// Fails unless it can hold all these tables. No slot is made for a destination that cannot.
    fn check_room(&self, _tables: &[&TableName]) -> Result<()> {
        Ok(())
    }

    /// Whether it can be opened a second time, which discards what the first sink was given.
    fn can_start_again(&self) -> bool {
        false
    }

    fn open(&mut self, start: StreamStart) -> Result<&mut dyn ChangeSink>;
}

/// Takes the batches of a stream. Each table's come in order.
pub trait ChangeSink: Send {
    /// Whether it acts where transactions end. If not, it gets each batch at once, and one window for the whole range.
    fn needs_windows(&self) -> bool {
        true
    }

    /// Whether writing is enough work for a thread of its own.
    fn encodes(&self) -> bool {
        true
    }

    fn write(&mut self, batch: ChangeBatch) -> Result<()>;

    /// Offers all changes of some tables, to be read in parallel. Returns false if it takes them only by `write`.
    fn write_tables(&mut self, _tables: &[TableReader<'_>], _control: &Control) -> Result<bool> {
        Ok(false)
    }

    /// Is called every few milliseconds while a follower waits, for what is due by the clock.
    fn tick(&mut self) -> Result<()> {
        Ok(())
    }
}

/// What a destination already has.
#[derive(Default)]
pub struct ResumePoint {
    /// It has all changes up to here.
    pub position: Option<Lsn>,
    /// The timeline on which an archive gave them.
    pub timeline: Option<u32>,
    /// What the exclusions have matched in an archive so far.
    pub exclusion_matches: ExclusionMatches,
    /// The folder that a slot's changes are in.
    pub folder: Option<SlotFolder>,
    /// Its consumer may resume from the `_lsn` of its last change, which can lie before the slot's position.
    pub goes_by_last_change: bool,
}

/// What is known of a stream before its first batch.
#[derive(Clone)]
pub struct StreamStart {
    /// The selected tables, in the columns that they have now or at the end of the range. There is one at least.
    pub tables: Vec<Arc<ChangeSchema>>,
    /// The position that the changes come after. `None` if they start with the rows at the start of the history.
    pub base: Option<Lsn>,
    /// The end of a range whose tables and columns are all in `tables`. `None` for a slot and for a follower.
    pub end: Option<Lsn>,
    pub origin: StreamOrigin,
    pub report: Arc<StreamReport>,
}

impl StreamStart {
    /// Has a manifest say whose changes it describes, and what they lack.
    pub fn describe(&self, manifest: &mut Manifest) {
        self.report.describe(manifest);
        if let StreamOrigin::Slot { slot, .. } = &self.origin {
            manifest.slot = Some(slot.clone());
        }
    }
}

/// Whose changes a stream has.
#[derive(Clone)]
pub enum StreamOrigin {
    /// A slot, which gives its changes once and must be told when they are safe.
    Slot { slot: OutputSlot, acknowledgements: Arc<Acknowledgements> },
    /// A lake or PostgreSQL's files, with words that tell it from any other.
    Stored { identity: String },
}

impl StreamOrigin {
    pub fn acknowledgements(&self) -> Option<&Arc<Acknowledgements>> {
        match self {
            Self::Slot { acknowledgements, .. } => Some(acknowledgements),
            Self::Stored { .. } => None,
        }
    }
}

/// Some changes of one table, projected. A window is the batches up to and with one that does not continue.
#[derive(Clone)]
pub struct ChangeBatch {
    pub table: Arc<ChangeSchema>,
    pub batch: RecordBatch,
    /// Where the window before has ended.
    pub base: Lsn,
    pub target: Lsn,
    /// More batches follow before every table is complete up to `target`.
    pub continues: bool,
}

impl ChangeBatch {
    pub fn last_change(&self) -> Option<Lsn> {
        self.table.positions(&self.batch).last().copied().map(Lsn::from_column)
    }
}

/// Takes one batch after another.
pub type BatchVisitor<'a> = &'a mut dyn FnMut(RecordBatch) -> Result<()>;

/// All changes of one table in a range, which any thread can read.
pub struct TableReader<'a> {
    pub table: Arc<ChangeSchema>,
    read_decoded: Box<dyn Fn(BatchVisitor<'_>) -> Result<()> + Sync + 'a>,
}

impl<'a> TableReader<'a> {
    pub(in crate::source) fn new(
        table: &Arc<ChangeSchema>,
        read_decoded: impl Fn(BatchVisitor<'_>) -> Result<()> + Sync + 'a,
    ) -> Self {
        Self { table: Arc::clone(table), read_decoded: Box::new(read_decoded) }
    }

    /// Gives the batches in order, projected.
    pub fn read(&self, mut each: impl FnMut(RecordBatch) -> Result<()>) -> Result<()> {
        (self.read_decoded)(&mut |batch| each(self.table.project(&batch)?))
    }
}
