//! The steps of the demo, each a command that the user could have typed.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::time::Duration;
use std::{fs, thread};

use super::postgres::Postgres;
use crate::model::{Context, Error, Result, Stop};

const ACCIDENT: &str = "UPDATE products SET price = 0";

/// Leaves a new lake in `folder`.
pub fn run(folder: Option<PathBuf>, program: &Path, stop: &Stop) -> Result<()> {
    let folder = folder.unwrap_or_else(|| "pg_arrow-demo".into());
    fs::create_dir_all(&folder).context(|| format!("cannot create the folder {}", folder.display()))?;
    let lake = unused_lake(&folder)?;

    say("# Starting a throwaway PostgreSQL with a shop in it: 100,000 orders, and more all the time.")?;
    let postgres = Postgres::start().context(|| "cannot start the demo's server")?;
    let toured = tour(&postgres, program, &lake, stop);
    drop(postgres);
    // Ctrl-C also reaches the step under way, whose failure is then no news.
    stop.check()?;
    toured?;

    say("\n# The server is gone, and the lake stays. Any Delta reader opens its tables:")?;
    let orders = format!("{lake}/public/orders").replace('\'', "''");
    let query = format!("SELECT status, count(*) FROM delta_scan('{orders}') GROUP BY status");
    say(&format!("duckdb -c {}", shell_word(&query)))
}

fn tour(postgres: &Postgres, program: &Path, lake: &str, stop: &Stop) -> Result<()> {
    let show = |about: &str, args: &[&str]| show(postgres, program, about, args, stop);
    postgres.run(include_str!("shop.sql"))?;
    let _workload = Running(postgres.psql("CALL keep_trading()").stderr(Stdio::null()).spawn()?);

    let sync = ["sync", &postgres.url, lake];
    show("The first sync copies every table, as of one moment.", &sync)?;

    trade_for_a_second(stop)?;
    let xid = postgres.run(&format!("{ACCIDENT}; SELECT pg_current_xact_id()"))?;
    say(&format!(
        "\n# The shop trades on, and in transaction {xid} someone forgets a WHERE:\n#   {ACCIDENT}"
    ))?;
    trade_for_a_second(stop)?;
    show("The next sync takes only what changed.", &sync)?;

    let before = format!("before-xid:{xid}");
    let after = format!("xid:{xid}");
    let products = ["-", "-t", "products", "--format", "csv"];
    show(
        "The lake knows every transaction, so here are the prices just before that one.",
        &[&["export", lake], &products[..], &["--at", &before]].concat(),
    )?;
    show(
        "And here is what it did.",
        &[&["changes", lake], &products[..], &["--from", &before, "--to", &after]].concat(),
    )?;
    show("Where the lake stands.", &["status", lake])
}

/// An earlier lake stays as it is: the user may have made something of it.
fn unused_lake(folder: &Path) -> Result<String> {
    let mut lake = folder.join("lake");
    let mut number = 1;
    while lake.symlink_metadata().is_ok() {
        number += 1;
        lake = folder.join(format!("lake-{number}"));
    }
    let lake =
        lake.to_str().ok_or_else(|| Error::usage(format!("{} is not named in UTF-8", folder.display())))?;
    Ok(if lake.starts_with('-') { format!("./{lake}") } else { lake.to_owned() })
}

fn show(postgres: &Postgres, program: &Path, about: &str, args: &[&str], stop: &Stop) -> Result<()> {
    let words: Vec<String> = args.iter().map(|arg| shell_word(arg)).collect();
    say(&format!("\n# {about}\n$ pg_arrow {}", words.join(" ")))?;
    let mut step = Running(postgres.client(program).args(args).spawn()?);
    loop {
        match step.0.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(Error::refused(format!("that step of the demo ended with {status}"))),
            None => tick(stop)?,
        }
    }
}

fn trade_for_a_second(stop: &Stop) -> Result<()> {
    (0..100).try_for_each(|_| tick(stop))
}

fn tick(stop: &Stop) -> Result<()> {
    thread::sleep(Duration::from_millis(10));
    stop.check()
}

fn say(text: &str) -> Result<()> {
    Ok(writeln!(io::stdout(), "{text}")?)
}

/// Quotes no more than a shell needs, so that a line can be both read and pasted.
fn shell_word(word: &str) -> String {
    if word.chars().all(|letter| letter.is_alphanumeric() || "-_./:@".contains(letter)) {
        word.to_owned()
    } else if word.contains(['"', '$', '`', '\\', '!']) {
        crate::model::shell_word(word)
    } else {
        format!("\"{word}\"")
    }
}

/// A child process that ends when dropped.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
