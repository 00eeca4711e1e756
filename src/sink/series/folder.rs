//! A folder that changes are added to: whose they are, how far they reach, and that one run at a time adds to it.

use std::fs::{File, TryLockError};
use std::time::{Duration, Instant};

use crate::model::{ColumnPattern, Context, Error, ErrorKind, Lsn, Pattern, Point, Result, Stop};
use crate::output::{MANIFEST, Manifest, OutputSeries, Target};
use crate::schema::ExclusionMatches;
use crate::sink::file_set::position_mark;
use crate::source::changes::{ChangeOptions, ResumePoint};
use crate::source::slot::SlotFolder;
use crate::store::Store;

/// How long a run waits for the one before it to publish its last files.
const LOCK_PATIENCE: Duration = Duration::from_secs(5);

/// OUT, as a run has found it.
pub struct SeriesFolder {
    pub store: Store,
    /// What an earlier run has left.
    pub earlier: Option<Manifest>,
    /// What the exclusions have matched in earlier runs from an archive.
    exclusion_matches: ExclusionMatches,
    /// A local folder, locked for as long as this is held.
    lock: Option<File>,
}

impl SeriesFolder {
    /// Refuses a folder with any other output: two sources' positions and files must never mix.
    pub fn open(target: &Target, options: &ChangeOptions, stop: &Stop) -> Result<Self> {
        let store = target.folder_store().ok_or_else(|| Error::usage(format!("{target} is no folder")))?;
        let mut folder =
            Self { store, earlier: None, exclusion_matches: ExclusionMatches::default(), lock: None };
        folder.lock(stop)?;
        folder.earlier = folder.read_manifest()?;
        if let Some(earlier) = &folder.earlier {
            folder.refuse_other_output(earlier, options)?;
            folder.refuse_other_start(earlier, options)?;
            earlier.series.iter().try_for_each(|series| folder.require_exclusions(series, options))?;
            if let Some(matches) = earlier.series.as_ref().and_then(|series| series.exclusion_matches.clone())
            {
                folder.exclusion_matches = serde_json::from_value(matches)
                    .map_err(Error::malformed_from)
                    .context(|| format!("cannot read the exclusions in the manifest of {}", folder.store))?;
            }
        }
        Ok(folder)
    }

    /// Does nothing for a bucket, or a folder that does not exist yet.
    pub fn lock(&mut self, stop: &Stop) -> Result<()> {
        let Some(path) = self.store.local_root().filter(|path| self.lock.is_none() && path.is_dir()) else {
            return Ok(());
        };
        let folder = File::open(path).context(|| format!("cannot write {}", self.store))?;
        let started = Instant::now();
        // A file system that has no locks is left to `require_end`.
        while let Err(TryLockError::WouldBlock) = folder.try_lock() {
            if started.elapsed() > LOCK_PATIENCE {
                return Err(self.taken_over());
            }
            stop.sleep(Duration::from_millis(20))?;
        }
        self.lock = Some(folder);
        Ok(())
    }

    fn read_manifest(&self) -> Result<Option<Manifest>> {
        Ok(self.store.get(MANIFEST)?.and_then(|bytes| serde_json::from_slice(&bytes).ok()))
    }

    fn taken_over(&self) -> Error {
        Error::new(ErrorKind::Fenced, format!("another run is adding changes to {}", self.store))
            .hint("Stop one of the two, or give each its own folder.")
    }

    /// Fails if another run has moved the manifest from `end`.
    pub fn require_end(&self, end: Option<Lsn>) -> Result<()> {
        let found = self.read_manifest()?.map(|manifest| manifest.target_lsn);
        if found.is_none() || found == end { Ok(()) } else { Err(self.taken_over()) }
    }

    pub fn has_other(&self, what: &str) -> Error {
        Error::refused(format!("{} has {what}", self.store)).hint("Give a new folder.")
    }

    fn refuse_other_output(&self, earlier: &Manifest, options: &ChangeOptions) -> Result<()> {
        let slot = options.subscription.slot.as_ref().map(ToString::to_string);
        let what = match (&earlier.slot, &earlier.series) {
            (Some(found), _) if slot.as_ref() != Some(&found.name) => {
                format!("the changes of the slot {}", found.name)
            }
            (None, Some(series)) if slot.is_some() => format!("the changes of {}", series.source),
            (None, None) => "the output of an export, or of one range of changes".into(),
            _ => return Ok(()),
        };
        Err(self.has_other(&what))
    }

    /// The first run's command can be repeated as it is.
    fn refuse_other_start(&self, earlier: &Manifest, options: &ChangeOptions) -> Result<()> {
        let Some(from) = options.from else { return Ok(()) };
        let end = earlier.target_lsn;
        let is_first = earlier.series.as_ref().is_some_and(|series| series.from == Some(from.to_string()))
            || earlier.base_lsn.is_some_and(|base| from.0 == Point::Lsn(base));
        if is_first || from.0 == Point::Lsn(end) {
            return Ok(());
        }
        Err(Error::usage(format!(
            "{} has the changes up to {end}, and --from is another position",
            self.store
        ))
        .hint("Leave --from out, or give a new folder."))
    }

    /// A run that forgot an exclusion would add what the folder has been kept free of.
    fn require_exclusions(&self, series: &OutputSeries, options: &ChangeOptions) -> Result<()> {
        let given = exclusions(options);
        let is_lifted = |exclusion: &String| match exclusion.starts_with(TABLE_OPTION) {
            true => options.selection.exclude.iter().any(Pattern::lifts),
            false => options.column_options.rules.exclude.iter().any(ColumnPattern::lifts),
        };
        match series.exclusions.iter().find(|exclusion| !given.contains(exclusion) && !is_lifted(exclusion)) {
            None => Ok(()),
            Some(missing) => Err(Error::usage(format!(
                "{} has been written with {missing}, which this run lacks",
                self.store
            ))
            .hint("Give it again. To lift exclusions, pass -T '' or --exclude-column none.")),
        }
    }

    pub fn end(&self) -> Option<Lsn> {
        self.earlier.as_ref().map(|manifest| manifest.target_lsn)
    }

    pub fn resume_point(&self) -> ResumePoint {
        let slot = self.earlier.as_ref().and_then(|manifest| manifest.slot.as_ref());
        let folder = SlotFolder {
            store: self.store.clone(),
            system: slot.map(|slot| slot.system.clone()),
            had_memory: slot.is_some_and(|slot| slot.remembered),
        };
        ResumePoint {
            // 0/0 stands for the start of a history.
            position: self.end().filter(|&end| end != Lsn::default()),
            timeline: self.earlier.as_ref().and_then(|manifest| manifest.series.as_ref()?.timeline),
            exclusion_matches: self.exclusion_matches.clone(),
            folder: Some(folder),
            goes_by_last_change: false,
        }
    }

    /// Removes the files after `position`, which a run has published and not lived to put in the manifest.
    pub fn sweep(&self, position: Lsn) -> Result<()> {
        // A listing takes as long as the folder has files, which is more with each run.
        if self.earlier.as_ref().is_some_and(|earlier| earlier.finished) {
            return Ok(());
        }
        let mark = position_mark(position);
        let is_unlisted = |name: &str| {
            self.earlier.is_some() && name.split('.').skip(2).any(|part| part.starts_with(&mark))
        };
        let mut names = self.store.list("")?;
        names.retain(|name| is_unlisted(name) || self.store.is_stale_put(name));
        self.store.remove_many(&names)
    }
}

const TABLE_OPTION: &str = "-T ";

/// Each exclusion as it is typed.
pub(super) fn exclusions(options: &ChangeOptions) -> Vec<String> {
    let tables = options.selection.exclude.iter().filter(|pattern| !pattern.lifts());
    let columns = options.column_options.rules.exclude.iter().filter(|pattern| !pattern.lifts());
    let tables = tables.map(|pattern| format!("{TABLE_OPTION}{pattern}"));
    tables.chain(columns.map(|pattern| format!("--exclude-column {pattern}"))).collect()
}
