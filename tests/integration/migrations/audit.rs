//! Holds a lake's history, and what consumers make of its changes, against a diary.

use std::collections::BTreeMap;

use serde_json::Value;

use super::consumer::Consumer;
use super::diary::{Diary, Entry, Table, number};
use crate::harness::{Folder, Lake, Output};

/// A position of the lake, and the place in the diary of what PostgreSQL had there.
pub type Point = (u64, usize);

pub struct Audit<'a> {
    lake: &'a Lake,
    diary: &'a Diary,
    status: Value,
    /// The first thing found wrong with each table.
    faults: BTreeMap<String, String>,
}

/// A consumer for each table, all with `--net` or all without.
#[derive(Default)]
pub struct Warehouse {
    pub net: bool,
    pub tables: BTreeMap<String, Consumer>,
}

impl<'a> Audit<'a> {
    /// The lake must have been synced since the diary's last entry.
    pub fn new(lake: &'a Lake, diary: &'a Diary) -> Self {
        Self { lake, diary, status: lake.status(), faults: BTreeMap::new() }
    }

    pub fn end(&self) -> Point {
        (lsn(&self.status["position"]), self.diary.entries.len() - 1)
    }

    /// The transactions that the lake lists after a position, with their ids.
    pub fn transactions(&self, after: u64) -> Vec<(Point, u64)> {
        let point = |listed: &Value| {
            let lsn = lsn(&listed["lsn"]);
            ((lsn, self.diary.place(lsn)), listed["xid"].as_u64().unwrap())
        };
        self.lake.transactions().iter().map(point).filter(|((lsn, _), _)| *lsn > after).collect()
    }

    /// Those transactions, the diary's own entries, and the end.
    pub fn points(&self, after: u64) -> Vec<Point> {
        let entries = self.diary.entries.iter().map(|entry| entry.lsn).zip(0..);
        let mut points: Vec<_> = entries.filter(|&(lsn, _)| after < lsn && lsn < self.end().0).collect();
        points.extend(self.transactions(after).into_iter().map(|(point, _)| point).chain([self.end()]));
        points.sort_unstable();
        points.dedup_by_key(|point| point.0);
        points
    }

    pub fn fault(&mut self, table: &str, fault: String) {
        self.faults.entry(table.into()).or_insert(fault);
    }

    #[track_caller]
    pub fn finish(self) {
        let lines: Vec<_> = self.faults.iter().map(|(table, fault)| format!("{table}: {fault}")).collect();
        assert!(lines.is_empty(), "{} tables are wrong:\n{}", lines.len(), lines.join("\n"));
    }

    fn tables(&self) -> impl Iterator<Item = (&str, &Value)> {
        self.status["tables"].as_array().unwrap().iter().map(|table| (table["name"].as_str().unwrap(), table))
    }

    /// The tables that `status` says can be read at a position.
    pub fn known_at(&self, position: u64) -> Vec<String> {
        let covers = |span: &Value| {
            lsn(&span["from"]) <= position && (span["to"].is_null() || position <= lsn(&span["to"]))
        };
        let known =
            self.tables().filter(|(_, table)| table["history"].as_array().unwrap().iter().any(covers));
        known.map(|(name, _)| name.to_owned()).collect()
    }

    /// The tables that PostgreSQL has are current, and all others are retired.
    pub fn check_states(&mut self) {
        let mut states: BTreeMap<String, String> =
            self.diary.now().tables.keys().map(|name| (name.clone(), "missing".into())).collect();
        states.extend(
            self.tables().map(|(name, table)| (name.into(), table["state"].as_str().unwrap().into())),
        );
        for (name, state) in states {
            if state != if self.diary.now().tables.contains_key(&name) { "current" } else { "retired" } {
                self.fault(&name, format!("it is {state}"));
            }
        }
    }

    /// What is said to be known at a point is what PostgreSQL had, and asking for anything else is refused.
    pub fn check_export(&mut self, (position, place): Point) {
        let (known, entry) = (self.known_at(position), &self.diary.entries[place]);
        let at = position.to_string();
        for (name, table) in self.read("export", &known, &["--at", &at]).unwrap() {
            self.compare(&name, &table, place, &format!("export --at {at}"));
        }
        let unknown: Vec<_> = entry.tables.keys().filter(|name| !known.contains(name)).cloned().collect();
        if let Some(one) = unknown.chunks(1).nth(place % unknown.len().max(1))
            && self.read("export", one, &["--at", &at]).is_ok()
        {
            self.fault(&one[0], format!("export --at {at} gives what status says is not known"));
        }
    }

    /// The table at a point in any notation is what PostgreSQL had, or is refused.
    pub fn check_export_at(&mut self, table: &str, point: &str, place: usize) {
        for (name, table) in self.read("export", &[table.into()], &["--at", point]).unwrap_or_default() {
            self.compare(&name, &table, place, &format!("export --at {point}"));
        }
    }

    /// Brings each consumer whose table is known at the point up to it.
    pub fn check_changes(&mut self, warehouse: &mut Warehouse, (position, place): Point) {
        let mut by_start: BTreeMap<Option<u64>, Vec<String>> = BTreeMap::new();
        for name in self.known_at(position) {
            by_start
                .entry(warehouse.tables.entry(name.clone()).or_default().position)
                .or_default()
                .push(name);
        }
        for (from, names) in by_start {
            let mut args = vec![format!("--to={position}")];
            args.extend(
                from.map(|from| format!("--from={from}"))
                    .into_iter()
                    .chain(warehouse.net.then(|| "--net".into())),
            );
            let entries = &self.diary.entries
                [from.map_or(0, |from| self.diary.place(from).saturating_sub(1)).min(place)..=place];
            for (name, window) in self.windows(&names, &args) {
                let consumer = warehouse.tables.get_mut(&name).unwrap();
                let versions = entries.iter().filter_map(|entry: &Entry| entry.tables.get(&name));
                versions.for_each(|table| consumer.learn_key(&table.key));
                consumer.merge(window, position);
                self.compare(&name, &consumer.table, place, &format!("changes {}", args.join(" ")));
            }
        }
    }

    /// The feed has a row at least for each change that was `sent`, by schema and transaction.
    pub fn check_feed(&mut self, sent: &BTreeMap<(String, String), usize>) {
        let names: Vec<String> = self.tables().map(|(name, _)| name.to_owned()).collect();
        let mut found: BTreeMap<(String, String), usize> = BTreeMap::new();
        for (name, table) in self.read("changes", &names, &[]).unwrap() {
            let schema = name.split('.').next().unwrap();
            let xid = table.columns.iter().position(|column| column == "_xid").unwrap();
            for xid in table.rows.into_iter().filter_map(|mut row| row.swap_remove(xid)) {
                *found.entry((schema.to_owned(), xid)).or_default() += 1;
            }
        }
        for (key @ (schema, xid), count) in sent {
            let rows = found.get(key).unwrap_or(&0);
            if rows < count {
                self.fault(
                    schema,
                    format!("transaction {xid} was sent with {count} changes, and the feed has {rows}"),
                );
            }
        }
    }

    /// `--net` may be refused for a table whose key has changed, whose consumer then does without.
    fn windows(&self, names: &[String], args: &[String]) -> Vec<(String, Table)> {
        match self.read("changes", names, &args.iter().map(String::as_str).collect::<Vec<_>>()) {
            Ok(windows) => windows,
            Err(refusal) => {
                let said = refusal.says(&["--net", "key changed"]).stderr;
                let (refused, rest): (Vec<_>, Vec<_>) =
                    names.iter().cloned().partition(|name| said.contains(&format!(" {name}:")));
                assert!(!refused.is_empty(), "{said}");
                [self.windows(&refused, &args[..args.len() - 1]), self.windows(&rest, args)].concat()
            }
        }
    }

    /// A dropped table keeps its last state, so there is nothing to hold that against.
    fn compare(&mut self, name: &str, found: &Table, place: usize, how: &str) {
        let expected = self.diary.entries[place].tables.get(name);
        if let Some(difference) = expected.and_then(|expected| found.difference(expected)) {
            self.fault(name, format!("{how}, which is after step {place}: {difference}"));
        }
    }

    fn read(&self, command: &str, names: &[String], args: &[&str]) -> Result<Vec<(String, Table)>, Output> {
        if names.is_empty() {
            return Ok(Vec::new());
        }
        let (out, selection) =
            (Folder::new(), names.iter().flat_map(|name| ["-t", name]).collect::<Vec<_>>());
        let output = self
            .lake
            .command(command, &[out.path(), "--format=csv", "--json"])
            .args(args)
            .args(&selection)
            .run();
        if output.code != Some(0) {
            return Err(output.exits_with(1));
        }
        let table = |table: &Value| {
            let file = out.read(table["files"][0]["path"].as_str().unwrap());
            (table["name"].as_str().unwrap().to_owned(), Table::from_csv(&file))
        };
        let tables: Vec<_> = output.json()["tables"].as_array().unwrap().iter().map(table).collect();
        assert_eq!(tables.len(), names.len(), "{output:?}");
        Ok(tables)
    }
}

fn lsn(value: &Value) -> u64 {
    number(value.as_str().unwrap())
}
