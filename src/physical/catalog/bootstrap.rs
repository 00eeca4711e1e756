//! The rows of `pg_database`, `pg_class` and `pg_attribute`, as each version lays them out.

use crate::model::{Context, Result};
use crate::physical::fields::Fields;
use crate::physical::oids::{GLOBAL_TABLESPACE, PG_DATABASE};
use crate::physical::rows::{Shape, Tuple};
use crate::physical::{RelFileLocator, Version};
use crate::schema::TypeUse;
use crate::types::disk::Encoding;

const NAMEDATALEN: usize = 64;

/// A cluster's heaps at one point. A tuple is the bytes of a `HeapTupleHeader` and its data.
pub trait Heaps {
    fn version(&self) -> Version;
    /// The file number of a mapped catalog, from `pg_filenode.map`. `database` is `None` for a shared one.
    fn mapped(&self, database: Option<&Database>, oid: u32) -> Result<u32>;
    /// Passes each visible tuple to `each`. Shared catalogs have tablespace 1664 and database 0.
    fn scan(&self, file: RelFileLocator, each: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()>;
}

/// A row of `pg_database`.
#[derive(Clone, Debug, PartialEq)]
pub struct Database {
    pub oid: u32,
    pub name: String,
    pub tablespace: u32,
    pub is_template: bool,
    pub encoding: Encoding,
}

/// The cluster's databases in the order of their names, without those whose dropping was interrupted.
pub fn databases(heaps: &dyn Heaps) -> Result<Vec<Database>> {
    const DATCONNLIMIT_INVALID_DB: i32 = -2;
    let file =
        RelFileLocator { tablespace: GLOBAL_TABLESPACE, database: 0, file: heaps.mapped(None, PG_DATABASE)? };
    let old = heaps.version().major() < 15;
    let parse = |tuple: &[u8]| -> Result<_> {
        let mut fields = Fields::new(Tuple::new(tuple)?.data);
        let oid = fields.u32()?;
        let name = fields.bytes(NAMEDATALEN)?;
        let encoding = Encoding(fields.skip(4)?.u32()?);
        let is_template = fields.skip(if old { 2 * NAMEDATALEN } else { 1 })?.u8()? != 0;
        let limit = fields.skip(if old { 3 } else { 2 })?.u32()?.cast_signed();
        let tablespace = fields.skip(if old { 12 } else { 8 })?.u32()?;
        // The name is in the encoding of the session that gave it, which nothing records.
        let name = Encoding::UTF8.name_text(name);
        Ok((limit != DATCONNLIMIT_INVALID_DB).then_some(Database {
            oid,
            name,
            tablespace,
            is_template,
            encoding,
        }))
    };
    let mut databases = Vec::new();
    heaps.scan(file, &mut |tuple| {
        databases.extend(parse(tuple).context(|| "cannot read a row of pg_database")?);
        Ok(())
    })?;
    databases.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(databases)
}

/// What one version of a row of `pg_class` says of its relation's file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClassRow {
    pub oid: u32,
    /// Its `relfilenode`: 0 if it has no file, or is a mapped catalog.
    pub file: u32,
    /// 0 for the database's default.
    pub tablespace: u32,
    /// Its `relrewrite`: during a rewrite, the relation whose new heap this is.
    pub rewrite: u32,
}

/// A row of `pg_class`.
pub struct Class {
    pub row: ClassRow,
    pub name: String,
    pub schema: u32,
    pub access_method: u32,
    pub toast: u32,
    pub shared: bool,
    pub persistence: u8,
    pub kind: u8,
    /// Its `relnatts`.
    pub columns: u16,
    pub populated: bool,
    pub identity: u8,
    pub is_partition: bool,
}

impl Class {
    /// Parses a row that is found in the WAL, whose name does not matter.
    pub fn of_change(version: Version, tuple: &[u8]) -> Result<Self> {
        Self::parse(version, Encoding::UTF8, tuple).context(|| "cannot read a row of pg_class")
    }

    pub fn parse(version: Version, encoding: Encoding, tuple: &[u8]) -> Result<Self> {
        let mut fields = Fields::new(Tuple::new(tuple)?.data);
        let oid = fields.u32()?;
        let name = encoding.name_text(fields.bytes(NAMEDATALEN)?);
        let schema = fields.u32()?;
        let access_method = fields.skip(12)?.u32()?;
        let file = fields.u32()?;
        let tablespace = fields.u32()?;
        Ok(Self {
            name,
            schema,
            access_method,
            toast: fields.skip(if version.major() < 18 { 12 } else { 16 })?.u32()?,
            shared: fields.skip(1)?.u8()? != 0,
            persistence: fields.u8()?,
            kind: fields.u8()?,
            columns: fields.u16()?,
            populated: fields.skip(7)?.u8()? != 0,
            identity: fields.u8()?,
            is_partition: fields.u8()? != 0,
            row: ClassRow { oid, file, tablespace, rewrite: fields.u32()? },
        })
    }
}

/// A row of `pg_attribute`.
pub struct AttributeRow {
    pub relation: u32,
    pub name: String,
    pub number: i16,
    pub used: TypeUse,
    /// `None` for a type that no table can have.
    pub shape: Option<Shape>,
    pub has_missing: bool,
    /// The datum for the tuples that were written before it was added.
    pub missing: Option<Box<[u8]>>,
    pub is_virtual: bool,
    pub dropped: bool,
}

impl AttributeRow {
    /// `None` for a system column. `missing` is filled later, once `pg_attribute`'s own columns are known.
    pub fn parse(version: Version, encoding: Encoding, tuple: &[u8]) -> Result<Option<Self>> {
        let mut fields = Fields::new(Tuple::new(tuple)?.data);
        let relation = fields.u32()?;
        let name = fields.bytes(NAMEDATALEN)?;
        let oid = fields.u32()?;
        let length = fields.skip(if version.major() < 16 { 4 } else { 0 })?.u16()?.cast_signed();
        let number = fields.u16()?.cast_signed();
        if number <= 0 {
            return Ok(None);
        }
        let (dimensions, typmod) = if version.major() < 16 {
            (fields.u32()?.cast_signed(), fields.skip(4)?.u32()?)
        } else {
            let typmod = fields.skip(if version.major() < 18 { 4 } else { 0 })?.u32()?;
            (fields.u16()?.into(), typmod)
        };
        Ok(Some(Self {
            relation,
            name: encoding.name_text(name),
            number,
            used: TypeUse { oid, typmod: typmod.cast_signed(), dimensions },
            shape: Shape::new(length, fields.skip(1)?.u8()?),
            has_missing: fields.skip(4)?.u8()? != 0,
            missing: None,
            is_virtual: fields.skip(1)?.u8()? == b'v',
            dropped: fields.u8()? != 0,
        }))
    }
}
