//! Reads what the user's functions and views do, for the check that a materialized view reveals nothing
//! excluded.

use std::collections::{BTreeMap, HashSet};

use super::bootstrap::{Database, Heaps};
use super::reader::{Reader, Value, damaged};
use crate::model::Result;
use crate::physical::oids::{FIRST_NORMAL_OBJECT_ID, PG_CLASS, PG_PROC, PG_REWRITE};
use crate::physical::rows::Toast;
use crate::schema::{Definitions, Derivation, Function};

const TRIGGER: u32 = 2279;

/// The chunks of a catalog's TOAST values, by `chunk_id` and `chunk_seq`.
pub struct Chunks(BTreeMap<(u32, i32), Vec<u8>>);

impl Chunks {
    pub fn read(reader: &Reader<'_>, catalog: u32) -> Result<Self> {
        let toast = reader.classes.get(&catalog).map_or(0, |class| class.toast);
        let mut chunks = BTreeMap::new();
        reader.scan_relation(toast, ["chunk_id", "chunk_seq", "chunk_data"], |_, [value, seq, data]| {
            chunks.insert((value.oid()?, seq.i32()?), data.payload()?);
            Ok(())
        })?;
        Ok(Self(chunks))
    }
}

impl Toast for Chunks {
    fn fetch(&self, _: u32, value: u32, length: usize, out: &mut Vec<u8>) -> Result<()> {
        let start = out.len();
        self.0.range((value, 0)..=(value, i32::MAX)).for_each(|(_, chunk)| out.extend(chunk));
        match out.len() - start == length {
            true => Ok(()),
            false => Err(damaged(format!("its TOAST value {value} is not whole"))),
        }
    }
}

/// Reads the text of the user's functions and the trees of their views.
pub fn read_definitions(heaps: &dyn Heaps, database: &Database) -> Result<Definitions> {
    let reader = Reader::open(heaps, database)?;
    let mut definitions = Definitions::default();
    let text = |value: Value<'_>, chunks: &Chunks| {
        value.toasted_payload(chunks).map(|bytes| database.encoding.name_text(&bytes))
    };

    let mut in_extension = HashSet::new();
    let columns = ["classid", "objid", "refclassid", "refobjid", "deptype"];
    reader.scan("pg_depend", columns, |[class, object, source_class, source, kind]| {
        match (class.oid()?, source_class.oid()?, kind.u8()?) {
            (PG_PROC, _, b'e') => _ = in_extension.insert(object.oid()?),
            (PG_PROC, PG_CLASS | PG_PROC, b'n') => {
                definitions.recorded.push(Derivation::of_whole_rows(object.oid()?, source.oid()?))
            }
            _ => {}
        }
        Ok(())
    })?;

    let chunks = Chunks::read(&reader, PG_PROC)?;
    let columns = ["oid", "proname", "prorettype", "prosrc", "prosqlbody"];
    reader.scan("pg_proc", columns, |[oid, name, returns, source, body]| {
        let oid = oid.oid()?;
        let name = name.name();
        if Definitions::is_indirect(&name) {
            definitions.indirect.insert(oid, name.clone());
        }
        if oid >= FIRST_NORMAL_OBJECT_ID && returns.oid()? != TRIGGER && !in_extension.contains(&oid) {
            definitions.functions.push(Function { oid, name, text: text(source, &chunks)? });
            definitions.trees.push((oid, text(body, &chunks)?));
        }
        Ok(())
    })?;

    let chunks = Chunks::read(&reader, PG_REWRITE)?;
    reader.scan("pg_rewrite", ["ev_class", "ev_type", "ev_action"], |[view, event, action]| {
        if view.oid()? >= FIRST_NORMAL_OBJECT_ID && event.u8()? == b'1' {
            definitions.trees.push((view.oid()?, text(action, &chunks)?));
        }
        Ok(())
    })?;
    Ok(definitions)
}
