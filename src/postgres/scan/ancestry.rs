//! Finds what it takes to read a leaf through its root: the condition by which the server skips the other partitions,
//! and the locks on those that it cannot skip.

use std::collections::{BTreeSet, HashMap};

use serde::{Deserialize, Serialize};

use super::guard::is_replaced;
use crate::model::{Error, Result, sql};
use crate::postgres::snapshot::{LOCK_BRIEFLY, RELEASE_LOCKS};
use crate::postgres::{Connection, Snapshot};

/// How many partitions are locked at a time, for their constraints, and how many are asked for in one round trip.
const LOCKED_AT_ONCE: usize = 16;
const ASKED_AT_ONCE: usize = 1024;
/// All readers together may take one part in so many of the server's lock table, unless one needs more.
const LOCK_TABLE_SHARE: u64 = 4;

/// The partitions and inheritance children around some roots, as the snapshot has them.
#[derive(Default)]
pub(super) struct Ancestry {
    parents: HashMap<u32, u32>,
    /// By parent.
    families: HashMap<u32, Family>,
    indexes: HashMap<u32, u64>,
    lock_room: u64,
}

#[derive(Default)]
struct Family {
    children: Vec<u32>,
    default_partition: u32,
    /// A condition on the key keeps the server from opening the other children.
    is_pruned: bool,
    /// The names of the key's columns, with an empty one for an expression.
    key: Vec<String>,
    /// It is partitioned by ranges of one column.
    is_plain_range: bool,
}

/// How many locks one statement takes, and how many the server's lock table is made for.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct LockUse {
    needed: u64,
    room: u64,
}

/// Part of a leaf's condition: the constraint of a partition, or its negation.
#[derive(Clone, Copy)]
enum Bound {
    Inside(u32),
    Outside(u32),
}

/// What the server says of a partition now.
enum Constraint {
    Text(String),
    /// It has been dropped or detached since the snapshot.
    Gone,
}

impl Ancestry {
    pub fn read(connection: &mut Connection, roots: BTreeSet<u32>) -> Result<Self> {
        let mut ancestry = Self::default();
        if roots.is_empty() {
            return Ok(ancestry);
        }
        let rows = connection.query(&format!(
            "WITH RECURSIVE tree (child, parent) AS (
                 SELECT unnest(ARRAY[root, pg_partition_root(root)::oid]), 0::oid FROM unnest({}) AS root
                 UNION SELECT inhrelid, inhparent FROM pg_inherits JOIN tree ON inhparent = child WHERE NOT inhdetachpending)
             SELECT child, parent, coalesce(partdefid, 0), coalesce(partstrat <> 'h', false),
                    (SELECT count(*) FROM pg_index WHERE indrelid = child),
                    current_setting('max_locks_per_transaction')::int8 * current_setting('max_connections')::int8,
                    (SELECT json_agg(coalesce(attname, '')) FROM unnest(partattrs) AS number
                     LEFT JOIN pg_attribute ON attrelid = partrelid AND attnum = number),
                    coalesce(partstrat = 'r' AND partnatts = 1, false)
             FROM tree LEFT JOIN pg_partitioned_table ON partrelid = parent WHERE parent <> 0 ORDER BY child",
            sql::oids(roots)
        ))?;
        for row in &rows {
            let child = row.get(0)?;
            let parent = row.get(1)?;
            let family = ancestry.families.entry(parent).or_default();
            family.children.push(child);
            family.default_partition = row.get(2)?;
            family.is_pruned = row.flag(3)?;
            family.key = row.json::<Option<_>>(6)?.unwrap_or_default();
            family.is_plain_range = row.flag(7)?;
            ancestry.parents.insert(child, parent);
            ancestry.indexes.insert(child, row.get(4)?);
            ancestry.lock_room = row.get(5)?;
        }
        Ok(ancestry)
    }

    /// For a statement that reads one leaf through `root`.
    pub fn lock_use(&self, root: u32) -> LockUse {
        LockUse { needed: self.locks(root), room: self.lock_room }
    }

    fn locks(&self, relation: u32) -> u64 {
        let below = self.families.get(&relation).map_or(0, |family| {
            let each = family.children.iter().map(|&child| self.locks(child));
            if family.is_pruned { each.max().unwrap_or(0) } else { each.sum() }
        });
        1 + self.indexes.get(&relation).unwrap_or(&0) + below
    }

    /// By partition, a condition that all its rows in the snapshot meet, and no others of its root.
    pub fn conditions(&self, snapshot: &mut Snapshot, partitions: &[u32]) -> Result<HashMap<u32, String>> {
        let bounds: Vec<Vec<Bound>> = partitions.iter().map(|&partition| self.bounds(partition)).collect();
        let needed: BTreeSet<u32> =
            bounds.iter().flatten().map(|&(Bound::Inside(oid) | Bound::Outside(oid))| oid).collect();
        let mut constraints = HashMap::new();
        for some in Vec::from_iter(needed).chunks(ASKED_AT_ONCE) {
            let mut read = || snapshot.yielding(|connection| read_constraints(connection, some));
            // The server fails to open a partition that is dropped while it waits for it.
            let found =
                read().or_else(|error| if error.sqlstate() == Some("XX000") { read() } else { Err(error) });
            constraints.extend(found?);
        }
        let term = |bound: &Bound| match *bound {
            Bound::Inside(oid) => constraints.get(&oid).map(|constraint| match constraint {
                Constraint::Text(text) => text.clone(),
                // The guard will say so, and until then the other partitions need not be locked.
                Constraint::Gone => "false".into(),
            }),
            Bound::Outside(oid) => match constraints.get(&oid)? {
                Constraint::Text(text) => Some(format!("NOT ({text})")),
                Constraint::Gone => None,
            },
        };
        let condition =
            |bounds: &Vec<Bound>| bounds.iter().filter_map(&term).collect::<Vec<_>>().join(" AND ");
        let conditions = partitions.iter().copied().zip(bounds.iter().map(condition));
        // The server prunes by nothing inside a CASE.
        let made_safe = |(partition, condition): (u32, String)| match self.may_be_skipped(partition) {
            true => (partition, format!("CASE WHEN {condition} THEN true ELSE false END")),
            false => (partition, condition),
        };
        Ok(conditions.filter(|(_, condition)| !condition.is_empty()).map(made_safe).collect())
    }

    /// The constraint of a default partition is as of now: it leaves out the rows that have moved to a new partition,
    /// which the snapshot still has in the default one. So that is described by the partitions that stood beside it.
    fn bounds(&self, partition: u32) -> Vec<Bound> {
        let Some((parent, family)) = self.family_of(partition) else { return Vec::new() };
        if !self.is_in_default(partition) {
            return vec![Bound::Inside(partition)];
        }
        let siblings = family.children.iter().filter(|&&child| child != partition);
        self.bounds(parent).into_iter().chain(siblings.map(|&sibling| Bound::Outside(sibling))).collect()
    }

    /// Whether the server might skip the partition for its own condition. For `a IS NOT NULL AND a IN (…)` it can leave out
    /// the default partition of a range of `a`, and such a condition comes of a key that two levels share.
    fn may_be_skipped(&self, partition: u32) -> bool {
        let levels = std::iter::successors(self.family_of(partition), |&(parent, _)| self.family_of(parent));
        let levels: Vec<&Family> = levels.map(|(_, family)| family).collect();
        let clash = |lower: &Family, upper: &Family| {
            !(lower.is_plain_range && upper.is_plain_range)
                && lower.key.iter().any(|name| upper.key.contains(name))
        };
        self.is_in_default(partition)
            && (0..levels.len()).any(|at| levels[..at].iter().any(|lower| clash(lower, levels[at])))
    }

    /// Whether it is a default partition, or lies under one.
    fn is_in_default(&self, partition: u32) -> bool {
        self.family_of(partition).is_some_and(|(parent, family)| {
            family.default_partition == partition || self.is_in_default(parent)
        })
    }

    fn family_of(&self, child: u32) -> Option<(u32, &Family)> {
        let parent = *self.parents.get(&child)?;
        Some((parent, self.families.get(&parent)?))
    }
}

/// The server keeps each partition locked whose constraint it has printed, so they are released in between.
fn read_constraints(connection: &mut Connection, partitions: &[u32]) -> Result<Vec<(u32, Constraint)>> {
    let statements = partitions.chunks(LOCKED_AT_ONCE).map(|some| {
        format!(
            "SELECT oid, printed, EXISTS (SELECT FROM pg_inherits i WHERE inhrelid = oid AND {})
             FROM (SELECT oid, pg_get_partition_constraintdef(oid) AS printed FROM unnest({}) AS oid OFFSET 0) AS partitions;
             {RELEASE_LOCKS} {LOCK_BRIEFLY}",
            is_replaced("i"),
            sql::oids(some.iter().copied())
        )
    });
    let mut constraints = Vec::new();
    for row in &connection.query(&statements.collect::<String>())? {
        let oid = row.get(0)?;
        let constraint =
            if row.flag(2)? { Some(Constraint::Gone) } else { row.optional(1)?.map(Constraint::Text) };
        constraints.extend(constraint.map(|constraint| (oid, constraint)));
    }
    Ok(constraints)
}

impl LockUse {
    /// How many connections may run such a statement at a time.
    pub fn most_readers(self) -> usize {
        if self.room == 0 {
            usize::MAX
        } else {
            (self.room / LOCK_TABLE_SHARE / self.needed.max(1)).max(1) as usize
        }
    }

    /// Fails if one statement would fill the server's lock table.
    pub fn check(self, leaf: &str, root: &impl std::fmt::Display) -> Result<()> {
        let Self { needed, room } = self;
        if room == 0 || needed <= room {
            return Ok(());
        }
        Err(Error::refused(format!(
            "cannot read {leaf}: this role can read it only through {root}, which takes {needed} locks, and the server has room for {room}"
        ))
        .hint("Use a role that may read its partitions or children, without row security. Or raise max_locks_per_transaction."))
    }
}
