//! Takes what has changed in a database since the last run, straight from a slot.
//!
//! `cargo run --example changes -- SERVER SLOT`

use futures_util::TryStreamExt;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [server, slot] = &arguments[..] else { return Err("give SERVER SLOT".into()) };

    let mut deltas = pg_arrow::changes(server).slot(slot).start().await?;
    while let Some(delta) = deltas.try_next().await? {
        if delta.batch().num_rows() > 0 {
            println!("{} changes of {}", delta.batch().num_rows(), delta.table());
        }
        // Here a consumer would commit what it has, together with the position.
        if !delta.continues() {
            deltas.acknowledge(delta.target_lsn()).await?;
        }
    }
    Ok(deltas.close().await?)
}
