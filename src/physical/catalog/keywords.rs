//! Quotes names as PostgreSQL's own output does.

use crate::model::sql;
use crate::physical::Version;

/// The keywords that need quotes, each group with the first supported version in which they do.
const KEYWORDS: &[(u32, &str)] = &[
    (
        14,
        "all analyse analyze and any array as asc asymmetric authorization between bigint binary bit \
        boolean both case cast char character check coalesce collate collation column concurrently \
        constraint create cross current_catalog current_date current_role current_schema current_time \
        current_timestamp current_user dec decimal default deferrable desc distinct do else end except \
        exists extract false fetch float for foreign freeze from full grant greatest group grouping having \
        ilike in initially inner inout int integer intersect interval into is isnull join lateral leading \
        least left like limit localtime localtimestamp national natural nchar none normalize not notnull \
        null nullif numeric offset on only or order out outer overlaps overlay placing position precision \
        primary real references returning right row select session_user setof similar smallint some \
        substring symmetric table tablesample then time timestamp to trailing treat trim true union unique \
        user using values varchar variadic verbose when where window with xmlattributes xmlconcat \
        xmlelement xmlexists xmlforest xmlnamespaces xmlparse xmlpi xmlroot xmlserialize xmltable",
    ),
    (16, "json_array json_arrayagg json_object json_objectagg system_user"),
    (17, "json json_exists json_query json_scalar json_serialize json_table json_value merge_action"),
];

/// The keywords that need quotes in one version.
pub struct Keywords(std::collections::HashSet<&'static str>);

impl Keywords {
    pub fn of(version: Version) -> Self {
        let known = KEYWORDS.iter().filter(|(since, _)| *since <= version.major());
        Self(known.flat_map(|(_, words)| words.split(' ')).collect())
    }

    /// Quotes a name as `quote_ident` does.
    pub fn quote(&self, name: &str) -> String {
        if self.0.contains(name) { sql::identifier(name) } else { sql::readable(name) }
    }
}
