//! What a lake reads from a database, and through what.

use std::collections::BTreeSet;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Attribute, Criteria, ExclusionMatches, Exclusions, SlotName, own_publication_names};
use crate::model::{Error, Pattern, Result, Selection, TableName};
use crate::types::{Column, ColumnRules, NumericWidths};

/// The tables and columns that a lake or a slot's consumer reads, and the slot and publication that it reads
/// them through.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Subscription {
    /// A lake that is fed from an archive has no slot, and stores the empty string.
    #[serde(with = "super::slot_name::empty_if_absent")]
    #[schemars(with = "SlotName")]
    pub slot: Option<SlotName>,
    /// Someone else's publication. Without it, for pgoutput we keep two of our own, named after the slot.
    pub publication: Option<String>,
    #[serde(default, skip_serializing_if = "Plugin::is_default")]
    pub plugin: Plugin,
    pub selection: Selection,
    /// Where a pattern without a schema looks.
    pub search_path: Vec<String>,
    pub keyless: Vec<KeylessRule>,
    /// What holds where no `--keyless` does. A lake keeps the default that it was made with.
    #[serde(default, skip_serializing_if = "Keyless::is_skip")]
    pub default_keyless: Keyless,
    /// The slot is read with no lake, so there are no rows to compare the source's with.
    #[serde(skip)]
    pub is_lakeless: bool,
    pub columns: ColumnRules,
    /// The table oid and number of each column that is excluded by no rule in particular.
    pub excluded: BTreeSet<(u32, i16)>,
    /// What each exclusion has matched, so that it stays out when it is renamed or detached.
    #[serde(default, skip_serializing_if = "ExclusionMatches::is_empty")]
    pub followed: ExclusionMatches,
    /// The oids of the tables that have given only their inserts. They stay append-only if they gain a key,
    /// since the source may have deleted rows that are to be kept.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub append_only: BTreeSet<u32>,
    /// A table has been another's child at some time, so a reader of the past must look up whose it was then.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_had_children: bool,
    /// The types that the `numeric` columns without a usable precision have grown to. In a lake without it,
    /// they are strings.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub numeric_widths: Option<NumericWidths>,
}

/// The output plugin that decodes a slot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Plugin {
    /// PostgreSQL's own, which reads through a publication
    #[default]
    Pgoutput,
    /// An extension, which needs no publication, and is slower
    Wal2json,
}

impl Plugin {
    fn is_default(&self) -> bool {
        *self == Self::default()
    }
}

impl std::fmt::Display for Plugin {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(if *self == Self::Pgoutput { "pgoutput" } else { "wal2json" })
    }
}

impl FromStr for Plugin {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let found = [Self::Pgoutput, Self::Wal2json].into_iter().find(|plugin| plugin.to_string() == text);
        found.ok_or_else(|| Error::usage("the plugin is pgoutput or wal2json"))
    }
}

/// What to do with a table that has no usable replica identity.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Keyless {
    /// Leave it out.
    #[default]
    Skip,
    /// Set its REPLICA IDENTITY to FULL.
    Full,
    /// Take its inserts only.
    Append,
    /// Take its inserts and truncations, and find its updates and deletes by comparing it with the source.
    Compare,
}

impl Keyless {
    fn is_skip(&self) -> bool {
        *self == Self::Skip
    }
}

/// One `--keyless` option.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct KeylessRule {
    /// Null for every table that has no rule of its own.
    #[schemars(with = "Option<String>")]
    pub tables: Option<Pattern>,
    pub how: Keyless,
}

impl std::fmt::Display for KeylessRule {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if let Some(tables) = &self.tables {
            write!(f, "{tables}=")?;
        }
        f.write_str(match self.how {
            Keyless::Skip => "skip",
            Keyless::Full => "full",
            Keyless::Append => "append",
            Keyless::Compare => "compare",
        })
    }
}

impl FromStr for KeylessRule {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (tables, how) = text.rsplit_once('=').map_or((None, text), |(tables, how)| (Some(tables), how));
        let how = match how.to_ascii_lowercase().as_str() {
            "skip" => Keyless::Skip,
            "full" => Keyless::Full,
            "append" => Keyless::Append,
            "compare" => Keyless::Compare,
            _ => return Err(Error::usage("write compare, skip, full or append, alone or after TABLE=")),
        };
        Ok(Self { tables: tables.map(str::parse).transpose()?, how })
    }
}

impl Subscription {
    /// A subscription to every table, with no rules.
    pub fn new(slot: SlotName, search_path: Vec<String>) -> Self {
        Self::without_slot(search_path).with_slot(slot)
    }

    /// As [`Self::new`], for a source that is read from files.
    pub fn without_slot(search_path: Vec<String>) -> Self {
        Self {
            slot: None,
            publication: None,
            plugin: Plugin::default(),
            selection: Selection::default(),
            search_path,
            keyless: Vec::new(),
            default_keyless: Keyless::Skip,
            is_lakeless: false,
            columns: ColumnRules::default(),
            excluded: BTreeSet::new(),
            followed: ExclusionMatches::default(),
            append_only: BTreeSet::new(),
            has_had_children: false,
            numeric_widths: Some(NumericWidths::default()),
        }
    }

    pub fn with_slot(self, slot: SlotName) -> Self {
        Self { slot: Some(slot), ..self }
    }

    /// The subscription for a slot that is read with no lake. Fails if a rule needs one.
    pub fn without_lake(self) -> Result<Self> {
        if let Some(rule) = self.keyless.iter().find(|rule| rule.how == Keyless::Compare) {
            return Err(Error::usage(format!("--keyless {rule} needs a lake, whose rows it compares"))
                .hint("Keep one with `pg_arrow sync SOURCE LAKE`, and read its changes. A slot takes skip, full or append."));
        }
        // Numerics are decoded as text, which is exact whatever type the output then gives them.
        Ok(Self { default_keyless: Keyless::Skip, is_lakeless: true, numeric_widths: None, ..self })
    }

    /// For a lake that is fed from an archive: version 0.1.0 stored the name "none" there, which is also a
    /// valid name for a slot.
    pub fn clear_slot(&mut self) {
        self.slot = None;
    }

    /// The slot, for code that reads from a server.
    pub fn slot(&self) -> Result<&SlotName> {
        self.slot.as_ref().ok_or_else(|| Error::refused("the lake is fed from an archive, and has no slot"))
    }

    /// A column of the table `oid`, in the type that the lake stores it in.
    pub fn stored_column(
        &self,
        oid: u32,
        table: &TableName,
        attribute: &Attribute,
        is_key: bool,
    ) -> Result<Column> {
        let column = self.columns.cast(table, &attribute.column, is_key)?;
        let widths =
            self.numeric_widths.as_ref().filter(|_| !self.columns.keeps_numeric_text(table, &column));
        Ok(match widths {
            Some(widths) => column.with_width(widths.get(oid, attribute.number)),
            None => column,
        })
    }

    pub fn criteria(&self) -> Criteria<'_> {
        Criteria {
            selection: &self.selection,
            search_path: &self.search_path,
            rules: &self.columns,
            followed: &self.followed,
            numbers: &self.excluded,
        }
    }

    /// Stores what the exclusions have matched. Returns whether that has changed.
    pub fn remember(&mut self, exclusions: &Exclusions) -> bool {
        let is_new = self.followed != *exclusions.followed();
        if is_new {
            self.followed = exclusions.followed().clone();
        }
        is_new
    }

    /// Whether a `-T` matches the name.
    pub fn excludes_table(&self, name: &TableName) -> bool {
        self.selection.excludes(name)
    }

    pub fn has_own_publications(&self) -> bool {
        self.publication.is_none() && self.plugin == Plugin::Pgoutput
    }

    /// The names of the publications that the slot is read through.
    pub fn publications(&self) -> Vec<String> {
        match &self.slot {
            Some(slot) if self.has_own_publications() => own_publication_names(slot).into(),
            _ => self.publication.iter().cloned().collect(),
        }
    }

    /// What to do with a table that has no identity. Without `table`, the rule for tables that have none of
    /// their own.
    pub fn keyless(&self, table: Option<&TableName>) -> Keyless {
        self.stated_keyless(table).unwrap_or(self.default_keyless)
    }

    /// As [`Self::keyless`], but `None` where only the default holds.
    pub fn stated_keyless(&self, table: Option<&TableName>) -> Option<Keyless> {
        let applies = |rule: &&KeylessRule| {
            rule.tables.as_ref().is_none_or(|pattern| table.is_some_and(|table| pattern.matches(table)))
        };
        self.keyless.iter().filter(applies).max_by_key(|rule| rule.tables.is_some()).map(|rule| rule.how)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_subscription_is_stored_with_its_slot_or_without_one() {
        let read = |stored| serde_json::from_value::<Subscription>(stored).unwrap();
        let mut stored = serde_json::to_value(Subscription::without_slot(Vec::new())).unwrap();
        assert_eq!(stored["slot"], "");
        assert!(read(stored.clone()).slot().is_err());
        assert!(read(stored.clone()).publications().is_empty());

        stored["slot"] = "none".into();
        assert_eq!(read(stored).slot().unwrap().to_string(), "none");
    }
}
