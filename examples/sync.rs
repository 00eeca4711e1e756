//! Brings a lake up to date, and then follows its source for some seconds.
//!
//! `cargo run --example sync -- SOURCE LAKE SECONDS`

use std::time::Duration;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [source, lake, seconds] = &arguments[..] else { return Err("give SOURCE LAKE SECONDS".into()) };
    let job = pg_arrow::sync(source, lake).option("keep", "30d");

    let report = job.clone().run().await?;
    println!("copied {} rows and applied {} changes", report.rows_copied, report.changes);

    let end = tokio::time::sleep(Duration::from_secs(seconds.parse()?));
    let report = job.follow(true).run_until(end).await?;
    println!("followed {} changes, up to {}", report.changes, report.position);
    Ok(())
}
