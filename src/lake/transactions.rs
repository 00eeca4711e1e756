//! The list of the source transactions in one commit.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Commit, Run, numbers};
use crate::model::{Lsn, Result, Time, Transaction};
use crate::store::{Store, Stored};

/// The file that lists a commit's transactions, and what a search needs to know without reading it.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct TransactionFile {
    #[serde(flatten)]
    pub object: Stored,
    pub count: u64,
    /// The latest commit time among the transactions, which need not be the last transaction's.
    pub latest: Time,
    /// The least and the greatest transaction id.
    pub xids: (u64, u64),
}

/// Stores the list. `None` if it is empty.
pub fn write(run: &Run, transactions: &[Transaction]) -> Result<Option<TransactionFile>> {
    let Some(latest) = transactions.iter().map(|transaction| transaction.time).max() else { return Ok(None) };
    let xids =
        transactions.iter().fold((u64::MAX, 0), |(least, most), one| (least.min(one.xid), most.max(one.xid)));
    let column = |part: fn(&Transaction) -> i64| transactions.iter().map(part).collect();
    let columns = [
        ("lsn", column(|one| one.lsn.column())),
        ("xid", column(|one| one.xid.cast_signed())),
        ("time", column(|one| one.time.0)),
        ("changes", column(|one| one.changes.cast_signed())),
    ];
    let object = numbers::write(&run.store, &run.private_key("transactions")?, columns)?;
    Ok(Some(TransactionFile { object, count: transactions.len() as u64, latest, xids }))
}

impl Commit {
    /// The commit's source transactions, in commit order.
    pub fn read_transactions(&self, store: &Store) -> Result<Vec<Transaction>> {
        let Some(file) = &self.transactions else { return Ok(Vec::new()) };
        numbers::read(store, &file.object, |[lsn, xid, time, changes]| Transaction {
            lsn: Lsn::from_column(lsn),
            xid: xid.cast_unsigned(),
            time: Time(time),
            changes: changes.cast_unsigned(),
        })
    }
}
