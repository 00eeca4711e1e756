//! Counts the rows of a table, as it is or as it was.
//!
//! `cargo run --example read -- SOURCE TABLE [POINT]`

use futures_util::TryStreamExt;
use pg_arrow::Point;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [source, table, point @ ..] = &arguments[..] else { return Err("give SOURCE TABLE [POINT]".into()) };
    let mut read = pg_arrow::read(source, table);
    if let [point] = point {
        read = read.at(point.parse::<Point>()?);
    }

    let (mut rows, mut count) = (read.start().await?, 0);
    while let Some(batch) = rows.try_next().await? {
        count += batch.num_rows();
    }
    println!(
        "{} has {count} rows of {} columns at {}",
        rows.table(),
        rows.schema().fields().len(),
        rows.lsn()
    );
    Ok(())
}
