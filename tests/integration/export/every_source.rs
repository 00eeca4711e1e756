//! Every option of `export`, `read` and `changes`, against every kind of source, gives PostgreSQL's rows or is refused.
//!
//! A new option fails `every_option_has_a_case` until it has a line in `ROWS` or `CHANGES`.

use std::collections::BTreeSet;
use std::fs::File;

use futures_util::TryStreamExt;
use parquet::arrow::ArrowWriter;
use pg_arrow::ErrorKind;

use self::Kind::{Archive, Backup, Lake, Server};
use crate::harness::{self, Db, Folder, Output, duckdb, pg_arrow};
use crate::offline::sources::{archived_wal, back_up};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Server,
    Lake,
    Archive,
    Backup,
}

const ALL: &[Kind] = &[Server, Lake, Archive, Backup];
const STORED: &[Kind] = &[Lake, Archive, Backup];

/// One option, and what it gives.
#[derive(Clone, Copy)]
struct Case {
    /// As it is typed. [`Sources::fill_in`] replaces the names in braces.
    option: &'static str,
    /// The sources that take it. The others must refuse it.
    takers: &'static [Kind],
    /// PostgreSQL's query for the rows, and DuckDB's columns of the output that must equal them.
    expected: &'static str,
    columns: &'static str,
    /// Without these the option would have no effect.
    companions: &'static [&'static str],
    out: &'static str,
}

impl Case {
    const fn giving(self, expected: &'static str) -> Self {
        Self { expected, ..self }
    }

    const fn in_columns(self, columns: &'static str) -> Self {
        Self { columns, ..self }
    }

    const fn with(self, companions: &'static [&'static str]) -> Self {
        Self { companions, ..self }
    }

    const fn into_out(self, out: &'static str) -> Self {
        Self { out, ..self }
    }

    fn name(&self) -> &'static str {
        self.option.split('=').next().unwrap()
    }
}

const fn rows(option: &'static str, takers: &'static [Kind]) -> Case {
    Case { option, takers, expected: "TABLE orders", columns: "*", companions: &[], out: "folder/" }
}

const fn changes(option: &'static str, takers: &'static [Kind]) -> Case {
    rows(option, takers)
        .giving("SELECT op, id, status FROM expected.changes")
        .in_columns("_op, id, CASE WHEN _op <> 'D' THEN status END")
}

const ROWS: &[Case] = &[
    rows("--table=other", ALL).giving("TABLE other"),
    rows("--exclude-table=other", ALL),
    rows("--query=SELECT status, sum(total) AS sum FROM orders GROUP BY 1", &[Server])
        .giving("SELECT status, sum(total)::numeric(38, 9) FROM orders GROUP BY 1"),
    rows("--at={middle}", STORED).giving("TABLE expected.middle"),
    rows("--exclude-column=orders.token", ALL).giving("SELECT id, status, total FROM orders"),
    rows("--config={config}", ALL).giving("SELECT id, status, total FROM orders"),
    rows("--cast=orders.total=float64", ALL).giving("SELECT id, status, total::float8, token FROM orders"),
    rows("--types=arrow", ALL)
        .giving("SELECT id, 'not text' FROM orders")
        .in_columns("id, CASE typeof(token) WHEN 'VARCHAR' THEN 'text' ELSE 'not text' END"),
    rows("--strict", ALL),
    rows("--format=csv", ALL),
    rows("--batch-rows=2", ALL),
    rows("--max-file-size=10kB", ALL),
    rows("--jobs=1", ALL),
    rows("--json", ALL),
    rows("--enable-row-security", &[Server]),
    rows("--max-rate=50MB", &[Server]),
    rows("--password-command=true", &[Server]),
    rows("--state-dir={state}", &[Lake]),
    rows("--database={database}", &[Archive, Backup]),
    rows("--wal={wal}", &[Backup]),
    rows("--generation=1", &[Archive]),
];

/// What `read` refuses from every source, since it writes no files and no report.
const FOR_THE_COMMAND: [&str; 5] = ["--config", "--format", "--batch-rows", "--max-file-size", "--json"];

const CHANGES: &[Case] = &[
    changes("--table=other", ALL).giving("SELECT 'I', id, status FROM other"),
    changes("--exclude-table=other", ALL),
    changes("--from={middle}", ALL).giving("SELECT op, id, status FROM expected.changes WHERE step = 2"),
    changes("--to={middle}", ALL).giving("SELECT op, id, status FROM expected.changes WHERE step = 1"),
    changes("--before", STORED)
        .giving("SELECT op, id, old_status FROM expected.changes")
        .in_columns("_op, id, _before.status"),
    changes("--net", ALL).giving("SELECT op, id, status FROM expected.net"),
    changes("--follow", &[Server, Lake, Archive]).with(&["--to={end}"]),
    changes("--interval=50ms", ALL).with(&["--follow", "--to={end}"]),
    // A slot takes it only for a gap that it has, and this one has none.
    changes("--accept-gap={start}", STORED),
    changes("--exclude-column=orders.token", ALL)
        .giving("SELECT id FROM expected.changes")
        .in_columns("COLUMNS('^(id|token)$')"),
    changes("--config={config}", ALL)
        .giving("SELECT id FROM expected.changes")
        .in_columns("COLUMNS('^(id|token)$')"),
    changes("--cast=orders.total=float64", ALL)
        .giving("SELECT id, 'DOUBLE' FROM expected.changes")
        .in_columns("id, typeof(total)"),
    changes("--types=arrow", ALL)
        .giving("SELECT id, 'UUID' FROM expected.changes")
        .in_columns("id, typeof(token)"),
    changes("--strict", ALL),
    changes("--format=csv", ALL),
    changes("--batch-rows=2", ALL),
    changes("--max-file-size=20kB", ALL),
    changes("--jobs=1", ALL),
    changes("--json", ALL),
    changes("--slot={slot}", &[Server]),
    changes("--publication=theirs", &[Server]),
    changes("--plugin=pgoutput", &[Server]),
    changes("--keyless=full", &[Server]),
    changes("--transport=replication", &[Server]),
    changes("--ack=written", &[Server]).with(&["--format=csv"]).into_out("-"),
    changes("--overwrite", &[Server]).into_out("one.parquet"),
    changes("--password-command=true", &[Server]),
    changes("--state-dir={state}", &[Server, Lake]),
    changes("--database={database}", &[Archive, Backup]),
    changes("--wal={wal}", &[Backup]),
    changes("--generation=1", &[Archive]),
];

/// They say how messages are shown, in every command.
const NOT_ABOUT_ROWS: [&str; 4] = ["--quiet", "--verbose", "--log-format", "--help"];

const TABLES: &str = "
    CREATE TABLE orders (id int PRIMARY KEY, status text, total numeric(8, 2), token uuid);
    INSERT INTO orders SELECT n, 'new', n + 0.5, gen_random_uuid() FROM generate_series(1, 6) n;
    CREATE TABLE other (id int PRIMARY KEY, status text);
    CREATE PUBLICATION theirs FOR TABLE orders;
    CREATE SCHEMA expected;
    CREATE MATERIALIZED VIEW expected.start AS TABLE orders";

/// Each changes a row once at most, so that its changes are the difference between two states.
const STEPS: [&str; 2] = [
    "UPDATE orders SET status = 'paid' WHERE id <= 2; INSERT INTO orders VALUES (7, 'new', 7.5, gen_random_uuid())",
    "UPDATE orders SET status = 'sent' WHERE id = 1; DELETE FROM orders WHERE id = 3; INSERT INTO other VALUES (1, 'x')",
];

fn difference(old: &str, new: &str) -> String {
    format!(
        "SELECT CASE WHEN a.id IS NULL THEN 'I' WHEN b.id IS NULL THEN 'D' ELSE 'U' END AS op, id, b.status,
                a.status AS old_status
         FROM {old} a FULL JOIN {new} b USING (id) WHERE a.status IS DISTINCT FROM b.status"
    )
}

/// One database as each kind of source has it, from before the steps to after them.
struct Sources {
    db: Db,
    lake: harness::Lake,
    archive: Folder,
    backup: Folder,
    home: Folder,
    /// What the names in braces stand for.
    values: Vec<(&'static str, String)>,
    _wal: Option<Folder>,
}

impl Sources {
    fn new() -> Self {
        let server = harness::Server::builder().setting("max_replication_slots", "64");
        let db = server.setting("wal_keep_size", "1GB").start().db().with(TABLES);
        let home = Folder::new();
        let values = vec![
            ("{database}", db.name().to_owned()),
            ("{state}", home.join("state")),
            ("{config}", home.write("settings.toml", "exclude-column = 'orders.token'")),
        ];
        let backup = back_up(&db, &[]);
        let lake = harness::Lake::new(&db);
        let mut sources = Self { lake, archive: Folder::new(), backup, home, values, _wal: None, db };
        sources.catch_up();
        sources.create_slots();

        let db = &sources.db;
        sources.values.push(("{start}", db.lsn()));
        db.commit(STEPS[0]);
        sources.values.push(("{middle}", db.lsn()));
        db.run("CREATE MATERIALIZED VIEW expected.middle AS TABLE orders");
        db.commit(STEPS[1]);
        sources.values.push(("{end}", db.lsn()));
        db.run(&format!(
            "CREATE VIEW expected.changes AS SELECT 1 AS step, * FROM ({}) d UNION ALL SELECT 2, * FROM ({}) d;
             CREATE VIEW expected.net AS {}",
            difference("expected.start", "expected.middle"),
            difference("expected.middle", "orders"),
            difference("expected.start", "orders"),
        ));
        sources.catch_up();
        let wal = archived_wal(db);
        sources.values.push(("{wal}", wal.path().into()));
        Self { _wal: Some(wal), ..sources }
    }

    fn catch_up(&self) {
        self.lake.sync_with(&["--formats=none"]);
        pg_arrow(&["archive", &self.db.url(), self.archive.path()]).run().succeeds();
    }

    /// Reading moves a slot on, so each case has its own.
    fn create_slots(&self) {
        for case in CHANGES {
            let is_remembered = ["--table", "--exclude-table", "--publication"].contains(&case.name());
            let mut args = selection(case);
            args.extend(is_remembered.then_some(case.option));
            self.run(
                "changes",
                Server,
                Folder::new().path(),
                case,
                &[&args[..], &["--slot={slot}"]].concat(),
            )
            .succeeds();
        }
    }

    fn fill_in(&self, case: &Case, text: &str) -> String {
        let slot = format!("case_{}", case.name().replace('-', ""));
        self.values
            .iter()
            .fold(text.replace("{slot}", &slot), |text, (name, value)| text.replace(name, value))
    }

    fn location(&self, kind: Kind) -> String {
        match kind {
            Server => self.db.url(),
            Lake => self.lake.path().into(),
            Archive => self.archive.path().into(),
            Backup => self.backup.path().into(),
        }
    }

    fn run(&self, command: &str, kind: Kind, out: &str, case: &Case, args: &[&str]) -> Output {
        let args: Vec<String> = args.iter().map(|arg| self.fill_in(case, arg)).collect();
        let args: Vec<&str> = args.iter().map(String::as_str).collect();
        pg_arrow(&[command, &self.location(kind), out]).args(&args).home(&self.home).run()
    }

    /// What is wrong with the outcome of a command, if anything.
    fn check_command(
        &self,
        command: &str,
        kind: Kind,
        case: &Case,
        defaults: &[&'static str],
    ) -> Option<String> {
        let folder = Folder::new();
        let out = if case.out == "-" { "-".into() } else { folder.join(case.out) };
        let output = self.run(command, kind, &out, case, &arguments(case, kind, defaults));
        // A backup cannot be followed, so an option that only says how is refused with that.
        let refused = match case.takers.contains(&kind) {
            true if kind == Backup && case.companions.contains(&"--follow") => Some("--follow"),
            true => None,
            false => Some(case.name()),
        };
        match (refused, output.code) {
            (Some(name), Some(2)) if output.stderr.contains(name) && folder.files().is_empty() => None,
            (None, Some(0)) => {
                if case.out == "-" {
                    folder.write("piped.csv", &output.stdout);
                }
                self.check_rows(case, &folder)
            }
            (_, code) => Some(format!("it exits with {code:?}: {}", output.stderr)),
        }
    }

    /// The same for the Rust library, through which Python's options pass too.
    async fn check_read(&self, kind: Kind, case: &Case) -> Option<String> {
        let source = self.location(kind);
        let mut options =
            arguments(case, kind, &[]).into_iter().map(|arg| self.fill_in(case, arg)).collect::<Vec<_>>();
        let mut read = match options[0].split_once('=') {
            Some(("--query", sql)) => pg_arrow::read_query(source, sql),
            Some(("--table", table)) => pg_arrow::read(source, table),
            _ => pg_arrow::read(source, "orders"),
        };
        options.retain(|option| !option.starts_with("--query") && !option.starts_with("--table"));
        for option in &options {
            read = match option.split_once('=') {
                Some((name, value)) => read.option(name, value),
                None => read.flag(option),
            };
        }
        let is_taken = case.takers.contains(&kind) && !FOR_THE_COMMAND.contains(&case.name());
        match read.start().await {
            Ok(rows) if is_taken => {
                let folder = Folder::new();
                let file = File::create(folder.join("rows.parquet")).unwrap();
                let mut writer = ArrowWriter::try_new(file, rows.schema(), None).unwrap();
                rows.try_collect::<Vec<_>>()
                    .await
                    .unwrap()
                    .iter()
                    .for_each(|batch| writer.write(batch).unwrap());
                writer.close().unwrap();
                self.check_rows(case, &folder)
            }
            Err(error)
                if !is_taken && error.kind() == ErrorKind::Usage && error.message().contains(case.name()) =>
            {
                None
            }
            other => Some(format!("it gives {other:?}")),
        }
    }

    fn check_rows(&self, case: &Case, folder: &Folder) -> Option<String> {
        let files = match folder.files().iter().any(|file| file.ends_with(".csv")) {
            true => format!("read_csv('{}/**/*.csv', all_varchar = true, header = true)", folder.path()),
            false => format!("read_parquet('{}/**/*.parquet')", folder.path()),
        };
        let mut found = duckdb(&format!("SELECT {} FROM {files}", case.columns));
        let mut expected = self.db.query(case.expected);
        found.sort();
        expected.sort();
        assert!(!expected.is_empty(), "{}", case.expected);
        (found != expected).then(|| format!("it gives {found:?}, and PostgreSQL {expected:?}"))
    }
}

/// `orders` alone, unless the case chooses the tables itself.
fn selection(case: &Case) -> Vec<&'static str> {
    let chooses = ["--table", "--exclude-table", "--query"].contains(&case.name());
    if chooses { Vec::new() } else { vec!["--table=orders"] }
}

/// The case's own option comes first, and replaces a default of the same name.
fn arguments(case: &Case, kind: Kind, defaults: &[&'static str]) -> Vec<&'static str> {
    let mut others = selection(case);
    others.extend(case.companions.iter().chain(defaults));
    others.extend((kind == Backup).then_some("--wal={wal}"));
    others.retain(|other| other.split('=').next() != Some(case.name()));
    [vec![case.option], others].concat()
}

#[test]
fn every_option_has_a_case() {
    for (command, cases) in [("export", ROWS), ("changes", CHANGES)] {
        let help = pg_arrow(&[command, "-h"]).run().succeeds().stdout;
        let declared = |line: &'_ str| {
            let mut names = line.split_whitespace().take_while(|word| word.starts_with('-'));
            names
                .find(|word| word.starts_with("--"))
                .filter(|_| !line.starts_with("       "))
                .map(str::to_owned)
        };
        let options: BTreeSet<String> =
            help.lines().filter_map(declared).map(|name| name.trim_end_matches('.').into()).collect();
        let covered: BTreeSet<String> =
            cases.iter().map(Case::name).chain(NOT_ABOUT_ROWS).map(Into::into).collect();
        assert_eq!(options, covered, "the options of {command}, and those with a case");
    }
}

#[tokio::test]
async fn every_option_gives_the_right_rows_from_every_source_or_is_refused() {
    let sources = Sources::new();
    let mut faults = Vec::new();
    for &kind in ALL {
        let mut note = |command: &str, case: &Case, fault: Option<String>| {
            faults.extend(fault.map(|fault| format!("{command} {} from {kind:?}: {fault}", case.option)));
        };
        for case in ROWS {
            note("export", case, sources.check_command("export", kind, case, &[]));
            note("read", case, sources.check_read(kind, case).await);
        }
        let defaults = if kind == Server { "--slot={slot}" } else { "--from={start}" };
        for case in CHANGES {
            note("changes", case, sources.check_command("changes", kind, case, &[defaults]));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}
