//! Chooses tables by `-t` and `-T` patterns, as pg_dump does.

use std::collections::HashMap;
use std::fmt;
use std::str::FromStr;

use regex_lite::Regex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Error, Result, TableName};

/// The likeness from which a name is suggested.
pub(super) const NEAR: f64 = 0.8;
/// The least likeness of a name that differs by one letter.
const ONE_SLIP: f64 = 0.9;

/// The way out for a rule that is spelled right.
pub(super) const FOR_ABSENT: &str = "If it has been renamed, give its new name. If it has been dropped or does not exist yet, write it with a wildcard, or remove it from the command or the settings file.";

/// A pattern of tables, as `-t` and `-T` take it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Pattern {
    text: String,
    schema: Option<Regex>,
    table: Regex,
    /// It has no wildcard, so the user has asked for one table in particular.
    exact: bool,
}

impl Pattern {
    /// Whether the pattern has no wildcard.
    pub fn is_exact(&self) -> bool {
        self.exact
    }

    /// Whether the pattern is `-T ''`, which matches nothing and lifts the exclusions that are remembered.
    pub fn lifts(&self) -> bool {
        self.text.is_empty()
    }

    pub fn matches_everything(&self) -> bool {
        matches!(self.text.as_str(), "*" | "*.*")
    }

    /// Whether it matches the one table that `other` names, which need not exist.
    pub fn covers(&self, other: &Self) -> bool {
        let name = other.typed_name();
        let in_schema = |schema: &Regex| other.schema.is_none() || schema.is_match(&name.schema);
        self == other
            || (other.exact && self.table.is_match(&name.table) && self.schema.as_ref().is_none_or(in_schema))
    }

    /// The text as SQL would read it.
    fn typed_name(&self) -> TableName {
        let mut name = TableName::default();
        let mut quoted = false;
        let mut characters = self.text.chars().peekable();
        while let Some(character) = characters.next() {
            match character {
                '"' if quoted && characters.next_if_eq(&'"').is_some() => name.table.push('"'),
                '"' => quoted = !quoted,
                _ if quoted => name.table.push(character),
                '.' => name.schema = std::mem::take(&mut name.table),
                _ => name.table.push(character.to_ascii_lowercase()),
            }
        }
        name
    }

    /// From 0 to 1, how close a name is to the pattern's last part, whatever the case of either.
    pub(super) fn likeness(&self, name: &str) -> f64 {
        let name = name.to_lowercase();
        let typed = self.typed_name().table.to_lowercase();
        match strsim::damerau_levenshtein(&typed, &name) {
            _ if self.table.is_match(&name) => 1.0,
            1 => strsim::jaro_winkler(&typed, &name).max(ONE_SLIP),
            _ => strsim::jaro_winkler(&typed, &name),
        }
    }

    /// Whether it would match if the name had no capitals.
    pub(super) fn matches_folded(&self, name: &TableName) -> bool {
        self.matches(&TableName { schema: name.schema.to_lowercase(), table: name.table.to_lowercase() })
    }

    /// Fails if an exclusion that matches none of `names` is likely to be a typing error, which would let a secret
    /// through. A pattern with a wildcard may be meant for future tables.
    pub fn require_match<'a>(
        &self,
        option: &str,
        names: impl Iterator<Item = &'a TableName> + Clone,
        place: &str,
    ) -> Result<()> {
        let is_for_later = || !self.exact && !names.clone().any(|name| self.matches_folded(name));
        if self.lifts() || names.clone().any(|name| self.matches(name)) || is_for_later() {
            return Ok(());
        }
        let hint = self
            .suggest(names)
            .unwrap_or_else(|| "Check the spelling. Capitals need \"double quotes\".".into());
        Err(Error::refused(format!("no table of {place} matches {option} {self}"))
            .hint(hint)
            .hint(FOR_ABSENT))
    }

    fn suggest<'a>(&self, names: impl Iterator<Item = &'a TableName>) -> Option<String> {
        did_you_mean(names.map(|name| (self.likeness(&name.table), name.to_string())))
    }

    /// The pattern as a shell takes it.
    pub fn argument(&self) -> String {
        shell_word(&self.text)
    }

    /// A pattern without a schema matches in every schema.
    pub fn matches(&self, name: &TableName) -> bool {
        self.table.is_match(&name.table)
            && self.schema.as_ref().is_none_or(|schema| schema.is_match(&name.schema))
    }
}

impl TableName {
    /// The name as `-t` and `-T` take it in a shell.
    pub fn argument(&self) -> String {
        shell_word(&self.to_string())
    }
}

/// Quotes text so that a shell takes it as one word.
pub fn shell_word(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// Offers the nearest of some names, each of which comes with its likeness.
pub(super) fn did_you_mean(names: impl Iterator<Item = (f64, String)>) -> Option<String> {
    let mut near: Vec<_> = names.filter(|(likeness, _)| *likeness > NEAR).collect();
    near.sort_by(|a, b| b.0.total_cmp(&a.0).then_with(|| a.1.cmp(&b.1)));
    near.dedup();
    let words: Vec<_> = near.iter().take(3).map(|(_, name)| shell_word(name)).collect();
    (!words.is_empty()).then(|| format!("Did you mean {}?", words.join(" or ")))
}

impl FromStr for Pattern {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let bad = |why: &str| {
            Error::usage(format!("the table pattern {text} {why}"))
                .hint("Write TABLE or SCHEMA.TABLE, with * and ? as wildcards and \"double quotes\" for exact text.")
        };
        let mut parts = Vec::new();
        let mut part = String::new();
        let mut quoted = false;
        let mut exact = true;
        let mut characters = text.chars().peekable();
        while let Some(character) = characters.next() {
            match character {
                '"' if quoted && characters.next_if_eq(&'"').is_some() => part.push('"'),
                '"' => quoted = !quoted,
                _ if quoted || character == '$' => part.push_str(&regex_lite::escape(&character.to_string())),
                '.' => parts.push(std::mem::take(&mut part)),
                _ => {
                    exact &= !"*?|+()[]{}^\\".contains(character);
                    match character {
                        '*' => part.push_str(".*"),
                        '?' => part.push('.'),
                        _ => part.push(character.to_ascii_lowercase()),
                    }
                }
            }
        }
        if quoted {
            return Err(bad("has an unclosed quote"));
        }
        if parts.len() > 1 {
            return Err(bad("has more than one dot"));
        }
        let compile =
            |part: &String| Regex::new(&format!("(?s)^(?:{part})$")).map_err(|_| bad("is malformed"));
        Ok(Self {
            text: text.to_owned(),
            schema: parts.first().map(compile).transpose()?,
            table: compile(&part)?,
            exact,
        })
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl From<Pattern> for String {
    fn from(pattern: Pattern) -> Self {
        pattern.text
    }
}

impl TryFrom<String> for Pattern {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

/// The patterns that choose a run's tables.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Selection {
    /// No pattern at all means every table.
    #[schemars(with = "Vec<String>")]
    pub include: Vec<Pattern>,
    #[schemars(with = "Vec<String>")]
    pub exclude: Vec<Pattern>,
}

impl Selection {
    /// Unlike `-t`, a `-T` without a schema looks in every one, so that no table of that name gets through.
    pub fn excludes(&self, name: &TableName) -> bool {
        self.exclude.iter().any(|pattern| pattern.matches(name))
    }
}

/// How firmly a table was asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wanted {
    Excluded,
    Unmatched,
    ByDefault,
    ByPattern,
    ByName,
}

/// The names that patterns are matched against.
pub struct Namespace<'a> {
    names: Vec<&'a TableName>,
    /// Whether the name, without its schema, leads to this table.
    visible: Vec<bool>,
    /// A bare pattern that matches nothing on the search path looks in every schema.
    lenient: bool,
}

impl<'a> Namespace<'a> {
    pub fn new(names: impl IntoIterator<Item = &'a TableName>, search_path: &[String]) -> Self {
        let names: Vec<_> = names.into_iter().collect();
        let rank = |name: &TableName| search_path.iter().position(|schema| *schema == name.schema);
        let mut first = HashMap::new();
        for (name, rank) in names.iter().filter_map(|name| Some((name, rank(name)?))) {
            first.entry(&name.table).and_modify(|best: &mut usize| *best = rank.min(*best)).or_insert(rank);
        }
        let visible =
            names.iter().map(|name| rank(name).is_some_and(|rank| first[&name.table] == rank)).collect();
        Self { names, visible, lenient: false }
    }

    /// For a lake, whose readers have no search path of their own to set.
    pub fn lenient(self) -> Self {
        Self { lenient: true, ..self }
    }

    pub fn matching(&self, pattern: &Pattern) -> Vec<usize> {
        let all: Vec<usize> = (0..self.names.len()).filter(|&at| pattern.matches(self.names[at])).collect();
        let visible: Vec<usize> = all.iter().copied().filter(|&at| self.visible[at]).collect();
        if pattern.schema.is_some() || (self.lenient && visible.is_empty()) { all } else { visible }
    }

    /// How firmly `selection` asks for each name, in their order.
    pub fn choose(&self, selection: &Selection) -> Vec<Wanted> {
        let default = if selection.include.is_empty() { Wanted::ByDefault } else { Wanted::Unmatched };
        let mut wanted = vec![default; self.names.len()];
        for pattern in &selection.include {
            for at in self.matching(pattern) {
                wanted[at] = wanted[at].max(if pattern.exact { Wanted::ByName } else { Wanted::ByPattern });
            }
        }
        for (wanted, name) in wanted.iter_mut().zip(&self.names) {
            if selection.excludes(name) {
                *wanted = Wanted::Excluded;
            }
        }
        wanted
    }

    /// Fails on the first pattern that matches nothing, since that is most often a typing error.
    pub fn require(&self, patterns: &[Pattern], place: &str) -> Result<()> {
        let Some(pattern) = patterns.iter().find(|pattern| self.matching(pattern).is_empty()) else {
            return Ok(());
        };
        let hint = pattern.suggest(self.names.iter().copied()).unwrap_or_else(|| {
            "Check the spelling; a table outside the search path needs its schema: SCHEMA.TABLE.".into()
        });
        Err(Error::refused(format!("no table of {place} matches {pattern}")).hint(hint))
    }
}
