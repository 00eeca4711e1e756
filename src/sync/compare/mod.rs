//! Keeps the tables whose changes the stream lacks, by comparing them with the source.
//!
//! A round takes a snapshot, waits until the stream has passed it, and compares the source's rows with those of the
//! lake's that the snapshot sees. What differs enters the feed as deletes and inserts.
//!
//! - `comparer`: takes a session's rounds through their stages. `pace`: when a follower begins one.
//! - `planner`: makes a round, with an `order` for each table. `evidence`: which leaves need not be read.
//! - `round`: the snapshot's place in the stream, and the work in it.
//! - `leaf`: compares one leaf, by the hashes of `row_hasher`.
//! - `correction`: finds the rows that only one side has, and writes them.
//! - `results`: how what the rounds have found enters the lake.

mod comparer;
mod correction;
mod evidence;
mod leaf;
mod order;
mod pace;
mod planner;
mod results;
mod round;
mod row_hasher;

pub(super) use comparer::{Comparer, Need, Situation};
