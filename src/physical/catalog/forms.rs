//! Works out how a column's values are read, down to the base types inside them.

use super::bootstrap::AttributeRow;
use super::reader::{Attributes, damaged};
use super::types::Types;
use crate::model::{Error, Result};
use crate::physical::rows::{Form, Slot};
use crate::schema::{TypeDefinition, TypeUse};
use crate::types::PgType;
use crate::types::disk::{Encoding, Printed};

const MAX_NESTING: u32 = 100;
const MAX_PARTS: u32 = 65_536;

/// Resolves the [`Form`] of one column, and counts its parts against the limits.
pub struct FormResolver<'a> {
    types: &'a Types,
    attributes: &'a Attributes,
    encoding: Encoding,
    parts: u32,
}

/// The slot for a column or a composite's field that is read in this form.
pub fn slot(row: &AttributeRow, form: Form) -> Result<Slot> {
    let shape = row.shape.ok_or_else(|| damaged(format!("the column {} has no valid length", row.name)))?;
    Ok(Slot { shape, missing: row.missing.clone().filter(|_| form != Form::Unread), form })
}

impl<'a> FormResolver<'a> {
    pub fn of(
        types: &'a Types,
        attributes: &'a Attributes,
        encoding: Encoding,
        used: TypeUse,
    ) -> Result<Form> {
        Self { types, attributes, encoding, parts: 0 }.form(used, 0)
    }

    fn form(&mut self, mut used: TypeUse, nesting: u32) -> Result<Form> {
        self.parts += 1;
        if nesting > MAX_NESTING || self.parts > MAX_PARTS {
            return Err(Error::refused(format!(
                "its type nests more than {MAX_NESTING} levels deep, or has more than {MAX_PARTS} parts"
            )));
        }
        let types = self.types;
        let definitions = &self.types.catalog.definitions;
        for _ in 0..definitions.len() {
            let Some(TypeDefinition::Domain(base)) = definitions.get(&used.oid) else { break };
            used = *base;
        }
        let undefined = |oid| damaged(format!("the type with oid {oid} is not defined"));
        let mut inner = |oid, typmod| -> Result<_> {
            let shape = types.rows.get(&oid).and_then(|row| row.shape).ok_or_else(|| undefined(oid))?;
            let form = self.form(TypeUse { oid, typmod, dimensions: 0 }, nesting + 1)?;
            Ok(Box::new(Slot { shape, form, missing: None }))
        };
        Ok(match definitions.get(&used.oid) {
            Some(base @ TypeDefinition::Base { output, .. }) => self.base(output, base.library(), used)?,
            Some(TypeDefinition::Enum(_)) => {
                self.encoding.require()?;
                Form::Enum(types.labels.get(&used.oid).cloned().unwrap_or_default())
            }
            Some(TypeDefinition::Array { element, delimiter }) => {
                Form::Array { element: inner(*element, used.typmod)?, delimiter: *delimiter }
            }
            Some(TypeDefinition::Range(bound)) => Form::Range(inner(*bound, -1)?),
            Some(TypeDefinition::Multirange(bound)) => Form::Multirange(inner(*bound, -1)?),
            Some(TypeDefinition::Composite { .. }) => {
                let fields = types.rows.get(&used.oid).and_then(|row| self.attributes.get(&row.relation));
                let field = |row: &AttributeRow| {
                    slot(row, if row.dropped { Form::Unread } else { self.form(row.used, nesting + 1)? })
                };
                Form::Composite(fields.into_iter().flatten().map(field).collect::<Result<_>>()?)
            }
            Some(TypeDefinition::Domain(_)) | None => return Err(undefined(used.oid)),
        })
    }

    fn base(&self, output: &str, library: &str, used: TypeUse) -> Result<Form> {
        if let Some(names) = self.types.references.get(&used.oid).cloned() {
            self.encoding.require()?;
            return Ok(if output == "aclitemout" { Form::Grant(names) } else { Form::Reference(names) });
        }
        let (form, has_text) =
            match (self.types.catalog.pg_type(used), Printed::of(output, library), &self.types.locale) {
                (PgType::Text, ..) if output == "nameout" => (Form::Name, true),
                (PgType::Other, ..) if output == "hstore_out" => (Form::Base(PgType::Hstore), true),
                (PgType::Jsonpath, ..) => (Form::Jsonpath(self.types.version), true),
                (PgType::Other, Some(printed), _) => (Form::Printed(printed), printed.has_text()),
                (PgType::Other, _, Some(locale)) if output == "cash_out" => {
                    return Err(Error::refused(format!(
                        "only a server knows the scale of money where lc_monetary is {locale}"
                    )));
                }
                (PgType::Other, ..) => {
                    return Err(Error::refused(format!(
                        "there is no decoder for the stored values of the type {}",
                        self.types.name(used)
                    )));
                }
                (pg_type, ..) => (Form::Base(pg_type.clone()), pg_type.has_text()),
            };
        if has_text {
            self.encoding.require()?;
        }
        Ok(form)
    }
}
