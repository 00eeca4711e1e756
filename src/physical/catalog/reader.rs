//! Reads any catalog by the names of its columns, as `pg_class` and `pg_attribute` describe it.

use std::collections::HashMap;

use super::bootstrap::{AttributeRow, Class, ClassRow, Database, Heaps};
use crate::model::{Context, Error, Result};
use crate::physical::RelFileLocator;
use crate::physical::fields::Fields;
use crate::physical::oids::{GLOBAL_TABLESPACE, PG_ATTRIBUTE, PG_CATALOG, PG_CLASS};
use crate::physical::rows::{Array, Cell, NoToast, Shape, Toast, Tuple, Unpacker};
use crate::schema::{ExtensionCatalog, ExtensionRow};
use crate::types::disk::Encoding;

const NAME: u32 = 19;
const INT8: u32 = 20;
const INT2: u32 = 21;
const INT4: u32 = 23;
const TEXT: u32 = 25;
const OID: u32 = 26;
const REGCLASS: u32 = 2205;

/// The columns of each relation, in order, dropped ones included.
pub type Attributes = HashMap<u32, Vec<AttributeRow>>;

/// Reads the catalogs of one database.
pub struct Reader<'a> {
    pub heaps: &'a dyn Heaps,
    pub database: &'a Database,
    pub classes: HashMap<u32, Class>,
    pub attributes: Attributes,
    /// The file of each permanent relation.
    pub files: HashMap<u32, RelFileLocator>,
}

/// One column of one row of a catalog.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    datum: Option<(Shape, &'a [u8])>,
    encoding: Encoding,
}

impl<'a> Value<'a> {
    fn fields(self) -> Fields<'a> {
        Fields::new(self.datum.map_or(&[], |(_, datum)| datum))
    }

    pub fn u8(self) -> Result<u8> {
        self.fields().u8()
    }

    pub fn flag(self) -> Result<bool> {
        Ok(self.u8()? != 0)
    }

    pub fn i16(self) -> Result<i16> {
        self.fields().u16().map(u16::cast_signed)
    }

    pub fn i32(self) -> Result<i32> {
        self.oid().map(u32::cast_signed)
    }

    pub fn oid(self) -> Result<u32> {
        self.fields().u32()
    }

    pub fn name(self) -> String {
        self.encoding.name_text(self.fields().rest())
    }

    pub fn name_bytes(self) -> Vec<u8> {
        self.encoding.name_bytes(self.fields().rest())
    }

    /// A `text` that is not out of line. It is empty for NULL.
    pub fn string(self) -> Result<String> {
        Ok(self.encoding.name_text(&self.payload()?))
    }

    /// `None` for NULL, and for a type that is neither a number nor a name.
    fn text(self, type_oid: u32) -> Result<Option<String>> {
        Ok(Some(match type_oid {
            _ if self.datum.is_none() => return Ok(None),
            NAME => self.name(),
            TEXT => self.string()?,
            INT2 => self.i16()?.to_string(),
            INT4 | OID | REGCLASS => self.oid()?.to_string(),
            INT8 => self.fields().u64()?.to_string(),
            _ => return Ok(None),
        }))
    }

    pub fn is_out_of_line(self) -> bool {
        matches!(self.datum, Some((shape, [1, ..])) if shape.is_varlena())
    }

    /// The value without its header, decompressed. It is empty for NULL.
    pub fn payload(self) -> Result<Vec<u8>> {
        self.toasted_payload(&NoToast)
    }

    /// As [`Self::payload`], for a value that may be out of line.
    pub fn toasted_payload(self, toast: &dyn Toast) -> Result<Vec<u8>> {
        let Some((shape, datum)) = self.datum else { return Ok(Vec::new()) };
        Ok(Unpacker::default().payload(shape, datum, toast)?.to_vec())
    }

    /// The datums of an array that are not NULL.
    pub fn elements(self, shape: Option<Shape>) -> Result<Vec<Box<[u8]>>> {
        let Some(shape) = shape.filter(|_| self.datum.is_some()) else { return Ok(Vec::new()) };
        Array::new(&self.payload()?)?
            .datums(shape)
            .filter_map(Result::transpose)
            .map(|datum| datum.map(Box::from))
            .collect()
    }
}

/// Picks `N` columns out of a catalog's tuples.
struct Projection<const N: usize> {
    /// For each column up to the last wanted one: its shape, and its place among the wanted ones.
    columns: Vec<(Shape, Option<usize>)>,
    encoding: Encoding,
}

impl<const N: usize> Projection<N> {
    fn apply<'a>(&self, tuple: &'a [u8]) -> Result<[Value<'a>; N]> {
        let mut tuple = Tuple::new(tuple)?;
        let mut values = [Value { datum: None, encoding: self.encoding }; N];
        for &(shape, place) in &self.columns {
            if let (Cell::Datum(datum), Some(place)) = (tuple.cell(shape)?, place) {
                values[place].datum = Some((shape, datum));
            }
        }
        Ok(values)
    }
}

pub fn damaged(what: impl std::fmt::Display) -> Error {
    Error::malformed(format!("the catalog is damaged: {what}"))
}

impl<'a> Reader<'a> {
    pub fn open(heaps: &'a dyn Heaps, database: &'a Database) -> Result<Self> {
        let version = heaps.version();
        let encoding = database.encoding;
        let local = |tablespace, file| RelFileLocator { tablespace, database: database.oid, file };
        let mapped = |oid| heaps.mapped(Some(database), oid).map(|file| local(database.tablespace, file));

        let mut classes = HashMap::new();
        heaps.scan(mapped(PG_CLASS)?, &mut |tuple| {
            let class = Class::parse(version, encoding, tuple).context(|| "cannot read a row of pg_class")?;
            let twin = classes.insert(class.row.oid, class);
            twin.map_or(Ok(()), |twin| Err(damaged(format!("pg_class has two rows for {}", twin.name))))
        })?;
        let mut files = HashMap::new();
        for class in
            classes.values().filter(|class| class.persistence == b'p' && b"ritSm".contains(&class.kind))
        {
            let ClassRow { oid, file, tablespace, .. } = class.row;
            let file = if file == 0 { heaps.mapped((!class.shared).then_some(database), oid)? } else { file };
            files.insert(
                oid,
                match tablespace {
                    _ if class.shared => RelFileLocator { tablespace: GLOBAL_TABLESPACE, database: 0, file },
                    0 => local(database.tablespace, file),
                    _ => local(tablespace, file),
                },
            );
        }

        let mut attributes = Attributes::new();
        let mut with_missing = Vec::new();
        heaps.scan(mapped(PG_ATTRIBUTE)?, &mut |tuple| {
            let row = AttributeRow::parse(version, encoding, tuple)
                .context(|| "cannot read a row of pg_attribute")?;
            if let Some(row) = row {
                if row.has_missing && !row.dropped {
                    with_missing.push((row.relation, row.number, tuple.to_vec()));
                }
                attributes.entry(row.relation).or_default().push(row);
            }
            Ok(())
        })?;
        attributes.values_mut().for_each(|rows| rows.sort_unstable_by_key(|row| row.number));
        for class in classes.values().filter(|class| class.persistence != b't') {
            let numbers =
                attributes.get(&class.row.oid).into_iter().flatten().map(|row| row.number.cast_unsigned());
            if !numbers.eq(1..=class.columns) {
                return Err(damaged(format!(
                    "pg_attribute does not have the {} columns of {}",
                    class.columns, class.name
                )));
            }
        }

        let mut reader = Self { heaps, database, classes, attributes, files };
        let projection = reader.project(PG_ATTRIBUTE, ["attmissingval"])?;
        for (relation, number, tuple) in with_missing {
            let rows = reader.attributes.get_mut(&relation).into_iter().flatten();
            for row in rows.filter(|row| row.number == number) {
                let elements = projection.apply(&tuple).and_then(|[value]| value.elements(row.shape));
                row.missing =
                    elements.context(|| format!("cannot read the default of the column {}", row.name))?.pop();
            }
        }
        Ok(reader)
    }

    fn project<const N: usize>(&self, catalog: u32, names: [&str; N]) -> Result<Projection<N>> {
        let mut columns = Vec::new();
        let mut found = 0;
        for row in self.attributes.get(&catalog).into_iter().flatten() {
            let (Some(shape), true) = (row.shape, found < N) else { break };
            let place = names.iter().position(|name| *name == row.name);
            found += usize::from(place.is_some());
            columns.push((shape, place));
        }
        if found < N {
            return Err(damaged(format!("it lacks one of the columns {}", names.join(", "))));
        }
        Ok(Projection { columns, encoding: self.database.encoding })
    }

    /// Passes the named columns of each row of a system catalog to `each`.
    pub fn scan<const N: usize>(
        &self,
        catalog: &str,
        columns: [&str; N],
        mut each: impl FnMut([Value<'_>; N]) -> Result<()>,
    ) -> Result<()> {
        self.scan_versions(catalog, columns, |_, values| each(values))
    }

    /// As [`Self::scan`], with each row's `xmin`.
    pub fn scan_versions<const N: usize>(
        &self,
        catalog: &str,
        columns: [&str; N],
        each: impl FnMut(u32, [Value<'_>; N]) -> Result<()>,
    ) -> Result<()> {
        let class = self.classes.values().find(|class| class.schema == PG_CATALOG && class.name == catalog);
        let class = class.ok_or_else(|| damaged(format!("it has no {catalog}")))?;
        self.scan_relation(class.row.oid, columns, each)
    }

    /// The rows of an extension's catalog; none if the database lacks it.
    pub fn extension_rows(
        &self,
        catalog: &ExtensionCatalog,
        schemas: &HashMap<u32, String>,
    ) -> Result<Vec<ExtensionRow>> {
        let is_it = |class: &&Class| {
            class.name == catalog.table
                && class.kind == b'r'
                && schemas.get(&class.schema).is_some_and(|schema| schema == catalog.schema)
        };
        let Some(oid) = self.classes.values().find(is_it).map(|class| class.row.oid) else {
            return Ok(Vec::new());
        };
        let mut rows = Vec::new();
        self.scan_relation(oid, [], |xmin, []| {
            rows.push(ExtensionRow { xmin, values: HashMap::new() });
            Ok(())
        })?;
        for attribute in self.attributes.get(&oid).into_iter().flatten() {
            let Some(&column) = catalog.columns.iter().find(|name| **name == attribute.name) else {
                continue;
            };
            let mut rest = rows.iter_mut();
            self.scan_relation(oid, [column], |_, [value]| {
                if let Some((row, text)) = rest.next().zip(value.text(attribute.used.oid)?) {
                    row.values.insert(column, text);
                }
                Ok(())
            })?;
        }
        Ok(rows)
    }

    /// As `scan_versions` but by oid, which also reaches a catalog's TOAST table.
    pub fn scan_relation<const N: usize>(
        &self,
        oid: u32,
        columns: [&str; N],
        mut each: impl FnMut(u32, [Value<'_>; N]) -> Result<()>,
    ) -> Result<()> {
        let found = self.classes.get(&oid).zip(self.files.get(&oid));
        let (class, &file) = found.ok_or_else(|| damaged(format!("it has no relation {oid}")))?;
        let catalog = &class.name;
        let projection = self.project(oid, columns)?;
        let mut row = |tuple: &[u8]| each(Fields::new(tuple).u32()?, projection.apply(tuple)?);
        self.heaps.scan(file, &mut |tuple| row(tuple).context(|| format!("cannot read a row of {catalog}")))
    }
}
