//! Reads from the server what is needed to work the exclusions out.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};

use super::Connection;
use crate::model::{Result, TableName, sql};
use crate::schema::{
    Catalog, Columns, Criteria, Definitions, Derivation, ExclusionMatches, Exclusions, Matched, Relation,
};

impl Exclusions {
    /// Works out the exclusions. To be called in the transaction that has read `catalog`.
    pub fn read(connection: &mut Connection, catalog: &Catalog, criteria: &Criteria<'_>) -> Result<Self> {
        let followed = with_former_partitions(connection, catalog, criteria.followed)?;
        let mut derivations = Vec::new();
        let mut exclusions = Self::from_layouts(
            catalog,
            &Criteria { followed: &followed, ..*criteria },
            |oids| {
                // pg_get_expr would wait for a lock on a table that may not even be selected.
                let rows = connection.query(&format!(
                "SELECT a.attrelid, a.attnum, a.attname, CASE WHEN a.attgenerated <> '' THEN
                        (SELECT json_agg(m[1]::int) FROM pg_attrdef d, regexp_matches(d.adbin::text, ':varattno ([0-9]+)', 'g') AS m
                         WHERE d.adrelid = a.attrelid AND d.adnum = a.attnum) END
                 FROM pg_attribute a WHERE a.attrelid = ANY ({}) AND a.attnum > 0 AND NOT a.attisdropped",
                sql::oids(oids)
            ))?;
                let mut layouts: HashMap<u32, Columns> = HashMap::new();
                for row in &rows {
                    let table = row.get(0)?;
                    let number = row.get(1)?;
                    layouts.entry(table).or_default().insert(number, row.get(2)?);
                    let inputs = row.json::<Option<Vec<i16>>>(3)?.into_iter().flatten();
                    derivations.extend(inputs.map(|input| Derivation::generated(table, number, input)));
                }
                Ok(layouts)
            },
        )?;
        exclusions.add_derivations(derivations);
        Ok(exclusions)
    }

    /// Reads what the views read, so that leaks through them are found.
    pub fn read_views(&mut self, connection: &mut Connection, catalog: &Catalog) -> Result<()> {
        if !self.is_empty() {
            self.add_definitions(catalog, &Definitions::read(connection)?);
        }
        Ok(())
    }

    /// Fails if a query may read something excluded. `relations` are those that parsing it has locked.
    pub fn check_query(
        &mut self,
        connection: &mut Connection,
        catalog: &Catalog,
        query: &str,
        relations: Vec<u32>,
    ) -> Result<()> {
        if self.is_empty() {
            return Ok(());
        }
        self.refuse_leaking_query(catalog, &Definitions::read(connection)?, query, relations)
    }
}

/// Adds to `matches` the partitions that were made and detached since the last reading.
fn with_former_partitions<'a>(
    connection: &mut Connection,
    catalog: &Catalog,
    matches: &'a ExclusionMatches,
) -> Result<Cow<'a, ExclusionMatches>> {
    let mut matches = Cow::Borrowed(matches);
    let detached =
        read_columns(connection, matches.possible_former_partitions(catalog).into_iter(), DETACHED)?;
    if !detached.is_empty() {
        let parents = catalog.relations().iter().filter(|relation| catalog.is_parent(relation));
        matches.to_mut().add_former_partitions(&detached, &read_columns(connection, parents, "true")?);
    }
    Ok(matches)
}

/// A condition that holds for a detached table. Detaching rewrites the rows of all its columns in one
/// command, and creating it would have written those of its system columns too.
const DETACHED: &str = "count(*) > 1 AND count(DISTINCT (a.xmin::text, a.cmin::text)) = 1
                        AND NOT bool_or(a.xmin = s.xmin AND a.cmin = s.cmin)";

/// Reads all columns of those tables whose rows in `pg_attribute` meet the condition.
fn read_columns<'a>(
    connection: &mut Connection,
    tables: impl Iterator<Item = &'a Relation>,
    condition: &str,
) -> Result<Vec<Matched>> {
    let names: BTreeMap<u32, &TableName> = tables.map(|table| (table.oid, &table.name)).collect();
    if names.is_empty() {
        return Ok(Vec::new());
    }
    let rows = connection.query(&format!(
        "SELECT a.attrelid, json_agg(json_build_array(a.attnum, a.attname) ORDER BY a.attnum)
         FROM pg_attribute a JOIN pg_attribute s ON s.attrelid = a.attrelid AND s.attnum = -1
         WHERE a.attrelid = ANY ({}) AND a.attnum > 0 AND NOT a.attisdropped GROUP BY 1 HAVING {condition}",
        sql::oids(names.keys().copied())
    ))?;
    let table = |row: &super::Row| {
        let oid = row.get(0)?;
        Ok(Matched {
            oid,
            name: names.get(&oid).copied().cloned().unwrap_or_default(),
            columns: row.json(1)?,
        })
    };
    rows.iter().map(table).collect()
}
