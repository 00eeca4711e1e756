//! One scan, and the SQL that selects its rows.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::ancestry::LockUse;
use super::guard::Names;
use crate::model::{TableName, sql};
use crate::postgres::connection::ResultColumn;
use crate::types::{Column, PgType};

/// Views and queries mean what they would mean in the user's own session, but print dates as we read them.
pub(super) const USER_SETTINGS: &str = "SET LOCAL search_path TO DEFAULT; SET LOCAL TimeZone TO DEFAULT;
    SET LOCAL DateStyle TO DEFAULT; SET LOCAL DateStyle = ISO;
    SET LOCAL max_parallel_workers_per_gather TO DEFAULT; SET LOCAL constraint_exclusion TO DEFAULT;";

/// Some rows of one table, view or query.
#[derive(Clone, Serialize, Deserialize)]
pub struct Scan {
    /// The leaf's name in the snapshot, for messages.
    pub(super) label: Arc<str>,
    pub(super) source: Arc<ScanSource>,
    pub(super) columns: Arc<[Column]>,
    /// The statements that come before each `COPY`.
    pub(super) settings: Arc<str>,
    pub(super) conditions: Vec<String>,
    pub(super) pages: Option<Pages>,
    /// What stands before the FROM clause, in place of `SELECT` and the columns.
    pub(super) head: Option<String>,
    /// What follows the WHERE clause.
    pub(super) tail: String,
    /// It is one statement with a short result, even if it has `pages`.
    pub(super) is_brief: bool,
    /// Its share of the work, in bytes on disk.
    pub weight: u64,
}

/// A range of a table's pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pages {
    pub start: u64,
    /// The first page after it, or `None` for the table's end.
    pub end: Option<u64>,
}

/// What a scan selects from.
#[derive(Serialize, Deserialize)]
pub(super) enum ScanSource {
    Leaf(Box<Leaf>),
    Query {
        text: String,
        /// The columns that it had in the snapshot.
        described: Vec<ResultColumn>,
    },
}

/// A table, a partition or a view, as the snapshot has it.
#[derive(Serialize, Deserialize)]
pub(super) struct Leaf {
    /// The selected table, which options name.
    pub root_name: TableName,
    /// The relation that it is read through: itself, or its root.
    pub entry_point: u32,
    pub entry_name: TableName,
    /// The FROM clause needs ONLY.
    pub is_alone: bool,
    /// The oid and the `relfilenode` of the leaf, and of any others whose rows come with its own.
    pub files: Vec<(u32, u32)>,
    /// The table in which TimescaleDB keeps its compressed rows.
    pub companion: Option<TableName>,
    /// A view, a policy or an extension makes it read other relations too.
    pub reads_others: bool,
    /// It is a view or a foreign table.
    pub is_computed: bool,
    pub types: UserTypes,
    pub size: LeafSize,
    pub lock_use: LockUse,
}

/// The types inside a table's columns that can be altered with no lock on the table.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct UserTypes {
    pub enums: Vec<u32>,
    /// The `typrelid` of each.
    pub composites: Vec<u32>,
}

/// What a leaf took on disk when it was planned.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct LeafSize {
    pub pages: u64,
    pub page_bytes: u64,
    /// With its TOAST table.
    pub bytes: u64,
}

/// The format of a `COPY`.
#[derive(Clone, Copy)]
pub(super) enum Format {
    Binary,
    Text,
}

impl LeafSize {
    /// The bytes on disk that go with one page.
    pub fn page_weight(self) -> u64 {
        (self.bytes / self.pages.max(1)).max(self.page_bytes)
    }

    pub fn count(self, pages: Pages) -> u64 {
        pages.end.unwrap_or(self.pages).saturating_sub(pages.start)
    }

    /// Cuts `pages` into `parts` of about one size. The last ends as they do.
    pub fn divide(self, pages: Pages, parts: u64) -> impl Iterator<Item = Pages> {
        let edge = move |index: u64| pages.start + self.count(pages) * index / parts;
        (1..=parts).map(move |index| Pages {
            start: edge(index - 1),
            end: if index < parts { Some(edge(index)) } else { pages.end },
        })
    }
}

impl Leaf {
    pub fn is_read_through_root(&self) -> bool {
        self.files.iter().any(|&(oid, _)| oid != self.entry_point)
    }
}

impl Scan {
    /// A scan of all rows.
    pub(super) fn new(label: &str, source: ScanSource, columns: Arc<[Column]>, settings: Arc<str>) -> Self {
        Self {
            label: label.into(),
            source: source.into(),
            columns,
            settings,
            conditions: Vec::new(),
            pages: None,
            head: None,
            tail: String::new(),
            is_brief: false,
            weight: 0,
        }
    }

    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// `None` if it cannot be read by pages, as a view cannot.
    pub fn pages(&self) -> Option<Pages> {
        self.pages
    }

    /// A scan of the same leaf from page `start` to its end. `None` as for [`pages`](Self::pages).
    pub fn rest_from(&self, start: u64) -> Option<Self> {
        self.pages.map(|_| self.over(Pages { start, end: None }))
    }

    /// Cuts its pages into scans of about `bytes` on disk, and gives each with its first page.
    pub fn ranges(&self, bytes: u64) -> impl Iterator<Item = (u64, Self)> {
        let size = self.size();
        let divide =
            move |pages| size.divide(pages, self.weight.div_ceil(bytes).min(size.count(pages)).max(1));
        self.pages.into_iter().flat_map(divide).map(|pages| (pages.start, self.over(pages)))
    }

    pub(super) fn over(&self, pages: Pages) -> Self {
        let size = self.size();
        Self { pages: Some(pages), weight: size.count(pages) * size.page_weight(), ..self.clone() }
    }

    /// A scan of this one's rows that meet a condition.
    pub fn filtered(&self, condition: &str) -> Self {
        let mut scan = self.clone();
        scan.conditions.push(condition.to_owned());
        scan
    }

    /// A scan of the few rows of the whole leaf that meet a condition, which an index can serve.
    pub fn lookup(&self, condition: &str) -> Self {
        Self { pages: None, is_brief: true, weight: 0, ..self.filtered(condition) }
    }

    /// A scan of this one's first `rows` rows.
    pub fn limited(&self, rows: usize) -> Self {
        Self { tail: format!("LIMIT {rows}"), is_brief: true, ..self.clone() }
    }

    /// A scan of `{head} FROM … WHERE … {tail}`, which gives `columns`. It runs once for each piece of the pages.
    pub fn selecting(&self, columns: Arc<[Column]>, head: &str, tail: &str) -> Self {
        Self { columns, head: Some(head.to_owned()), tail: tail.to_owned(), ..self.clone() }
    }

    pub(super) fn leaf(&self) -> Option<&Leaf> {
        match &*self.source {
            ScanSource::Leaf(leaf) => Some(leaf),
            ScanSource::Query { .. } => None,
        }
    }

    pub(super) fn size(&self) -> LeafSize {
        self.leaf().map(|leaf| leaf.size).unwrap_or_default()
    }

    /// Whether any connection may read it. Foreign tables share a remote snapshot only within one session, and a
    /// view or a query may read some.
    pub(super) fn is_shared(&self) -> bool {
        self.leaf().is_some_and(|leaf| !leaf.is_computed)
    }

    /// How many connections may read its table at a time, for the sake of the server's lock table.
    pub fn most_readers(&self) -> usize {
        self.leaf().map_or(usize::MAX, |leaf| leaf.lock_use.most_readers())
    }

    /// Whether it is one statement, however long that takes.
    pub(super) fn is_streamed(&self) -> bool {
        self.pages.is_none() && !self.is_brief
    }

    /// Whether the select list that we write has the column.
    pub(super) fn selects(&self, column: &str) -> bool {
        self.head.is_none() && self.columns.iter().any(|own| own.name == column)
    }

    /// Whether SQL that was given to us may name the column. Such text cannot follow a rename.
    pub(super) fn mentions(&self, column: &str) -> bool {
        let column = column.replace('"', "\"\"");
        let is_word = |letter: char| letter.is_alphanumeric() || letter == '_';
        self.conditions.iter().chain(&self.head).chain([&self.tail]).any(|text| {
            text.match_indices(&column).any(|(at, _)| {
                !text[..at].ends_with(is_word) && !text[at + column.len()..].starts_with(is_word)
            })
        })
    }

    /// Selects the rows of `pages`, under the names that the table and its columns have now.
    pub(super) fn select(&self, names: &Names, pages: Option<Pages>) -> String {
        let (from, columns): (String, Vec<String>) = match &*self.source {
            ScanSource::Leaf(leaf) => (
                format!("{}{}", if leaf.is_alone { "ONLY " } else { "" }, names.table.sql()),
                self.columns.iter().map(|column| sql::identifier(names.column(&column.name))).collect(),
            ),
            // The line break ends a comment at the end of the query.
            ScanSource::Query { text, .. } => {
                let aliases = self.aliases();
                (format!("({text}\n) AS query ({})", aliases.join(", ")), aliases)
            }
        };
        let head = self.head.clone().unwrap_or_else(|| {
            let list = self.columns.iter().zip(&columns).map(|(column, name)| column.copy_expression(name));
            format!("SELECT {}", list.collect::<Vec<_>>().join(", "))
        });
        let start =
            pages.filter(|pages| pages.start > 0).map(|pages| format!("ctid >= '({},0)'", pages.start));
        let end = pages.and_then(|pages| pages.end).map(|end| format!("ctid < '({end},0)'"));
        let filter: String = (self.conditions.iter().chain(&start).chain(&end).enumerate())
            .map(|(at, condition)| format!(" {} ({condition})", if at == 0 { "WHERE" } else { "AND" }))
            .collect();
        format!("{head} FROM {from}{filter} {}", self.tail)
    }

    pub(super) fn copy(&self, names: &Names, pages: Option<Pages>, format: Format) -> String {
        let select = self.select(names, pages);
        if let Format::Binary = format {
            return format!("COPY ({select}) TO STDOUT (FORMAT binary);");
        }
        let aliases = self.aliases();
        let printed = self.columns.iter().zip(&aliases).map(|(column, name)| match column.pg_type.original() {
            // Before 15 the server prints the upper half as bare bytes, which are not text.
            PgType::Char => format!(
                "CASE WHEN {name}::int < 0 THEN concat(chr(92), {name}::int >> 6 & 3, {name}::int >> 3 & 7, {name}::int & 7)
                 ELSE {name}::text END"
            ),
            _ => name.clone(),
        });
        let printed = printed.collect::<Vec<_>>().join(", ");
        let aliases = if aliases.is_empty() { String::new() } else { format!("({})", aliases.join(", ")) };
        format!("COPY (SELECT {printed} FROM ({select}) AS scan {aliases}) TO STDOUT;")
    }

    fn aliases(&self) -> Vec<String> {
        (0..self.columns.len()).map(|at| format!("c{at}")).collect()
    }
}
