//! The files that a leaf has had within one transaction, and what each new file did to its rows.
//!
//! A new file is a truncation only if the WAL proves that the leaf got it empty. A swap with a table that was filled
//! beforehand, as pg_repack and pg_squeeze make, looks the same in `pg_class`.

use std::collections::HashMap;

use super::held::Transaction;
use crate::model::Lsn;
use crate::physical::{RelFileLocator, Tables};

/// What has happened to a file that the catalog does not have yet.
#[derive(Clone, Default)]
pub struct Youth {
    /// The WAL has its creation, and so all that has been written to it.
    pub is_created: bool,
    pub first_insert: Option<Lsn>,
    pub last_change: Option<Lsn>,
    /// Whole pages have been written to it.
    pub has_copies: bool,
    /// `TRUNCATE` empties a file in place if its own subtransaction has made it.
    pub emptyings: Vec<Emptying>,
}

/// One truncation of a new file in place.
#[derive(Clone, Copy)]
pub struct Emptying {
    pub lsn: Lsn,
    /// Where the pages that the file had until then are kept.
    pub pages: RelFileLocator,
    pub last_change: Option<Lsn>,
}

/// A relation's getting a file, or keeping it in a new version of its row.
#[derive(Clone, Copy)]
pub struct Move {
    pub lsn: Lsn,
    pub oid: u32,
    pub file: RelFileLocator,
}

/// The life of a leaf in one file, up to the next file or truncation.
#[derive(Clone, Copy)]
pub struct Stretch {
    pub file: RelFileLocator,
    /// Where its last pages can be read.
    pub pages: RelFileLocator,
    pub origin: Origin,
    pub last_change: Option<Lsn>,
}

/// How a file has come by its first rows.
#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    /// It is the leaf's first, or a copy in another tablespace.
    Same,
    /// `VACUUM FULL` or `CLUSTER` has filled it with the same rows, or there were none.
    Rewrite,
    Truncation(Lsn),
}

/// The files of one leaf within a transaction, in order.
pub struct Lineage {
    pub stretches: Vec<Stretch>,
    /// Where it gets a file of which the WAL does not tell how that came by its rows.
    pub lost: Option<Lsn>,
}

/// Traces lineages through the changes that a transaction has made to `pg_class`.
pub struct Files<'a> {
    before: &'a Tables,
    transaction: &'a Transaction,
    young: &'a HashMap<RelFileLocator, Youth>,
    moves: Vec<Move>,
    /// The files that were filled to take the place of that relation's.
    transient: HashMap<RelFileLocator, u32>,
}

impl Stretch {
    pub fn truncation(&self) -> Option<Lsn> {
        match self.origin {
            Origin::Truncation(lsn) => Some(lsn),
            _ => None,
        }
    }
}

impl Lineage {
    pub fn truncations(&self) -> impl Iterator<Item = Lsn> {
        self.stretches.iter().filter_map(Stretch::truncation)
    }

    pub fn is_rewritten(&self) -> bool {
        self.stretches.iter().any(|stretch| stretch.origin == Origin::Rewrite)
    }

    pub fn has_changes(&self) -> bool {
        self.stretches.iter().any(|stretch| stretch.last_change.is_some())
    }

    /// The last change before the truncation at `lsn`.
    pub fn last_change_before(&self, lsn: Lsn) -> Option<Lsn> {
        let earlier = self.stretches.iter().take_while(|stretch| stretch.truncation() != Some(lsn));
        earlier.filter_map(|stretch| stretch.last_change).max()
    }
}

impl<'a> Files<'a> {
    pub fn new(
        before: &'a Tables,
        transaction: &'a Transaction,
        young: &'a HashMap<RelFileLocator, Youth>,
    ) -> Self {
        let mut files = Self { before, transaction, young, moves: Vec::new(), transient: HashMap::new() };
        for change in &transaction.classes {
            let Some(class) = change.row.filter(|class| class.file != 0) else { continue };
            let tablespace =
                if class.tablespace == 0 { before.database.tablespace } else { class.tablespace };
            let file = RelFileLocator { tablespace, database: before.database.oid, file: class.file };
            files.moves.push(Move { lsn: change.lsn, oid: class.oid, file });
            files.transient.extend((class.rewrite != 0).then_some((file, class.rewrite)));
        }
        files
    }

    /// In order, where each relation's pages of the moment can be read.
    pub fn page_moves(&self) -> Vec<Move> {
        let mut all = Vec::new();
        for &Move { lsn, oid, file } in &self.moves {
            let mut since = lsn;
            for emptying in self.emptyings(file).iter().filter(|emptying| emptying.lsn > lsn) {
                all.push(Move { lsn: since, oid, file: emptying.pages });
                since = emptying.lsn;
            }
            all.push(Move { lsn: since, oid, file });
        }
        all.sort_by_key(|one| one.lsn);
        all
    }

    pub fn lineage(&self, oid: u32) -> Lineage {
        let mut lineage = Lineage { stretches: Vec::new(), lost: None };
        if let Some(file) = self.before.catalog.file(oid) {
            self.add_file(&mut lineage, file, Origin::Same);
        }
        for next in self.moves.iter().filter(|next| next.oid == oid) {
            let origin = match lineage.stretches.last() {
                Some(last) if last.file == next.file => continue,
                Some(last) => self.origin(next, last.file, lineage.has_changes()),
                None => Some(Origin::Same),
            };
            match origin {
                Some(origin) => self.add_file(&mut lineage, next.file, origin),
                None => return Lineage { lost: Some(next.lsn), ..lineage },
            }
        }
        lineage
    }

    fn emptyings(&self, file: RelFileLocator) -> &[Emptying] {
        self.young.get(&file).map_or(&[], |youth| &youth.emptyings)
    }

    fn add_file(&self, lineage: &mut Lineage, file: RelFileLocator, mut origin: Origin) {
        for &Emptying { lsn, pages, last_change } in self.emptyings(file) {
            lineage.stretches.push(Stretch { file, pages, origin, last_change });
            origin = Origin::Truncation(lsn);
        }
        let emptied = self.emptyings(file).last().map(|emptying| emptying.lsn);
        let last_change = self.transaction.touched.get(&file).map(|touched| touched.last);
        let last_change = last_change.filter(|&last| Some(last) > emptied);
        lineage.stretches.push(Stretch { file, pages: file, origin, last_change });
    }

    /// `None` if the file may have any rows.
    fn origin(&self, next: &Move, last: RelFileLocator, has_changes: bool) -> Option<Origin> {
        let youth = self.young.get(&next.file).filter(|youth| youth.is_created)?;
        // ALTER TABLE inserts rows that it has computed, and so does whoever fills a table to swap it.
        if youth.first_insert.is_some_and(|first| first < next.lsn) {
            return None;
        }
        if self.transient.get(&next.file) == Some(&next.oid) {
            // With no row left to copy it may be ALTER TABLE, whose new types would misread the changes so far.
            return (youth.has_copies || !has_changes).then_some(Origin::Rewrite);
        }
        let first_owner = self.moves.iter().find(|other| other.file == next.file)?.oid;
        match () {
            () if first_owner != next.oid => None,
            () if last.tablespace != next.file.tablespace => Some(Origin::Same),
            () => (!youth.has_copies).then_some(Origin::Truncation(next.lsn)),
        }
    }
}
