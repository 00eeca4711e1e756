//! The names that the `reg*` types and `aclitem` print for an oid.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::formatter::NameFormatter;
use super::reader::{Reader, Value};
use super::types::TypeRow;
use crate::model::{Result, sql};
use crate::physical::oids::PG_CATALOG;
use crate::physical::rows::Names;

type Texts = BTreeMap<u32, String>;

/// Builds the names that the `reg*` types and `aclitem` print.
pub struct References<'a> {
    pub reader: &'a Reader<'a>,
    pub formatter: &'a NameFormatter,
    pub types: &'a HashMap<u32, TypeRow>,
}

impl References<'_> {
    /// The name of every oid, if the C function `output` prints one of those types.
    pub fn names(&self, output: &str) -> Result<Option<Names>> {
        let Self { reader, formatter, types } = self;
        let quote = |name: &str| formatter.keywords.quote(name);
        let mut texts: Texts = match output {
            "regclassout" => reader
                .classes
                .iter()
                .map(|(oid, class)| (*oid, formatter.qualified(class.schema, &class.name)))
                .collect(),
            "regtypeout" => types.keys().map(|&oid| (oid, self.type_name(oid))).collect(),
            "regnamespaceout" => formatter.schemas.iter().map(|(oid, name)| (*oid, quote(name))).collect(),
            "regroleout" => {
                self.each("pg_authid", ["oid", "rolname"], |[_, name]| Ok(quote(&name.name())))?
            }
            "aclitemout" => {
                self.each("pg_authid", ["oid", "rolname"], |[_, name]| Ok(grantee(name.name())))?
            }
            "regconfigout" => self.qualified("pg_ts_config", ["oid", "cfgnamespace", "cfgname"])?,
            "regdictionaryout" => self.qualified("pg_ts_dict", ["oid", "dictnamespace", "dictname"])?,
            "regcollationout" => self.collations()?,
            "regprocout" => self.overloaded("pg_proc", ["oid", "pronamespace", "proname"], quote)?,
            "regoperout" => {
                self.overloaded("pg_operator", ["oid", "oprnamespace", "oprname"], str::to_owned)?
            }
            "regprocedureout" => self.procedures()?,
            "regoperatorout" => self.operators()?,
            _ => return Ok(None),
        };
        let none = match output {
            "regoperout" | "regoperatorout" => "0",
            "aclitemout" => "",
            _ => "-",
        };
        texts.insert(0, none.into());
        Ok(Some(Arc::new(texts.into_iter().map(|(oid, text)| (oid, text.into_bytes())).collect())))
    }

    fn type_name(&self, oid: u32) -> String {
        self.formatter.type_name(self.types, oid, None)
    }

    /// A text for each row of a catalog, by the oid in its first column.
    fn each<T, const N: usize>(
        &self,
        catalog: &str,
        columns: [&str; N],
        text: impl Fn([Value<'_>; N]) -> Result<T>,
    ) -> Result<BTreeMap<u32, T>> {
        let mut texts = BTreeMap::new();
        self.reader.scan(catalog, columns, |values| {
            texts.insert(values[0].oid()?, text(values)?);
            Ok(())
        })?;
        Ok(texts)
    }

    fn qualified(&self, catalog: &str, columns: [&str; 3]) -> Result<Texts> {
        self.each(catalog, columns, |[_, schema, name]| {
            Ok(self.formatter.qualified(schema.oid()?, &name.name()))
        })
    }

    /// A collation of another encoding is printed with its schema, since its name alone would not find it.
    fn collations(&self) -> Result<Texts> {
        let columns = ["oid", "collnamespace", "collname", "collencoding"];
        self.each("pg_collation", columns, |[_, schema, name, encoding]| {
            let usable = [u32::MAX, self.reader.database.encoding.0].contains(&encoding.oid()?);
            let prefix = if usable { NameFormatter::prefix } else { NameFormatter::qualifier };
            Ok(prefix(self.formatter, schema.oid()?) + &self.formatter.keywords.quote(&name.name()))
        })
    }

    /// Functions or operators without their arguments. Those that share a name are printed with their schema.
    fn overloaded(&self, catalog: &str, columns: [&str; 3], quote: impl Fn(&str) -> String) -> Result<Texts> {
        let objects = self.each(catalog, columns, |[_, schema, name]| Ok((schema.oid()?, name.name())))?;
        let mut counts = HashMap::new();
        objects.values().for_each(|object| *counts.entry(object).or_insert(0) += 1);
        let text = |object @ (schema, name): &(u32, String)| match (*schema, counts.get(object)) {
            (PG_CATALOG, Some(1)) => quote(name),
            _ => self.formatter.qualifier(*schema) + &quote(name),
        };
        Ok(objects.iter().map(|(oid, object)| (*oid, text(object))).collect())
    }

    fn procedures(&self) -> Result<Texts> {
        self.each(
            "pg_proc",
            ["oid", "pronamespace", "proname", "proargtypes"],
            |[_, schema, name, arguments]| {
                let vector = arguments.payload()?;
                let oids = vector.get(20..).unwrap_or_default().as_chunks().0.iter();
                let names: Vec<_> = oids.map(|oid| self.type_name(u32::from_le_bytes(*oid))).collect();
                Ok(format!("{}({})", self.formatter.qualified(schema.oid()?, &name.name()), names.join(",")))
            },
        )
    }

    fn operators(&self) -> Result<Texts> {
        let operand = |oid| if oid == 0 { "NONE".into() } else { self.type_name(oid) };
        let columns = ["oid", "oprnamespace", "oprname", "oprleft", "oprright"];
        self.each("pg_operator", columns, |[_, schema, name, left, right]| {
            let prefix = self.formatter.prefix(schema.oid()?);
            Ok(format!("{prefix}{}({},{})", name.name(), operand(left.oid()?), operand(right.oid()?)))
        })
    }
}

fn grantee(name: String) -> String {
    if name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        name
    } else {
        sql::identifier(&name)
    }
}
