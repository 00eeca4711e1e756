//! Fuzzes the parser of pgoutput. An input is whether a stream block is open, the columns to withhold, and a message.

use super::server::Server;
use crate::model::{Cursor, Result};
use crate::schema::pgoutput::{self, Cell, Change, Message};

pub fn parse(input: &[u8]) -> Result<()> {
    let mut input = Cursor::new(input);
    let [is_streamed, withheld] = input.array()?;
    let bytes = input.rest();
    let flagged: Vec<bool> = (0..8).map(|column| withheld >> column & 1 == 1).collect();
    // These take short cuts through messages that have not been parsed.
    let relation = pgoutput::changed_relation(bytes);
    let commit_end = pgoutput::commit_end(bytes);
    let mut filtered = Vec::new();
    let filtering = pgoutput::withhold(bytes, &flagged, &mut filtered);

    match pgoutput::parse(bytes, is_streamed == 1, &mut Vec::new())? {
        Message::Commit { end, .. } => assert_eq!(commit_end.ok(), Some(Some(end))),
        Message::Change(change) if is_streamed != 1 => {
            assert_eq!(relation, Some(change.relation));
            filtering.expect("a valid change can be filtered");
            check_withheld(&change, &flagged, &filtered);
        }
        _ => {}
    }
    Ok(())
}

/// The `filtered` message must be `change`, but with no value of a column that is flagged or unknown.
fn check_withheld(change: &Change<'_>, flagged: &[bool], filtered: &[u8]) {
    fn withhold<'a>(cells: &[Cell<'a>], flagged: &[bool]) -> Vec<Cell<'a>> {
        let filter =
            |(column, &cell)| if flagged.get(column) == Some(&false) { cell } else { Cell::Withheld };
        cells.iter().enumerate().map(filter).collect()
    }
    let old = change.old.map(|cells| withhold(cells, flagged));
    let new = change.new.map(|cells| withhold(cells, flagged));
    let expected = Message::Change(Change { old: old.as_deref(), new: new.as_deref(), ..*change });
    assert_eq!(pgoutput::parse(filtered, false, &mut Vec::new()).ok(), Some(expected));
}

pub fn seeds() -> Result<Vec<Vec<u8>>> {
    let mut server = Server::with_samples()?;
    server
        .connection
        .execute("TRUNCATE s0, s1; SELECT pg_logical_emit_message(true, 'prefix', 'content')")?;
    let mut seeds = Vec::new();
    for binary in [true, false] {
        let messages = server.query_bytes(&format!(
            "SELECT data FROM pg_logical_slot_peek_binary_changes('seeds', NULL, NULL, 'proto_version', '1',
                 'publication_names', 'seeds', 'messages', 'true', 'binary', '{binary}')"
        ))?;
        seeds.extend(messages.iter().map(|message| [&[0, 0], &message[..]].concat()));
    }
    Ok(seeds)
}
