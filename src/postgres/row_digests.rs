//! Has the server hash a table's rows and sum the hashes by bucket, and hashes a row's text as the server does.
//!
//! A row's bucket is the low bits of its hash. The hash is the one that PostgreSQL partitions tables by, so it is the
//! same in every version, and a few times as fast as its cryptographic ones.

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;

use super::Scan;
use crate::model::{Error, Result, sql};
use crate::schema::RowDigest;
use crate::types::{Column, PgType, Rows};

/// The hash of a table's rows, each printed as a record.
pub struct RowHash<'a> {
    pub columns: &'a [Column],
    pub seed: u64,
}

/// What the server is asked about some rows. The two transactions are only for a heap whose `xmin` the role may read.
#[derive(Clone, Copy)]
pub struct DigestRequest {
    /// A power of two.
    pub buckets: usize,
    /// Only the rows that this transaction or a later one has written are hashed.
    pub since: Option<u64>,
    /// Those that this transaction or a later one has written are also summed apart.
    pub horizon: Option<u64>,
}

/// The answer to a [`DigestRequest`].
pub struct Digests {
    /// How many rows there are, hashed or not.
    pub rows: u64,
    pub buckets: Vec<RowDigest>,
    /// The rows from the horizon on.
    pub recent: RowDigest,
}

fn column(name: &str, type_name: &str, pg_type: PgType) -> Column {
    Column { name: name.into(), type_name: type_name.into(), pg_type }
}

/// An expression that prints as the lake prints the column, if there is a simple one that cannot fail.
fn as_stored(column: &Column) -> String {
    let name = sql::identifier(&column.name);
    let is_numeric =
        |from: &PgType| matches!(from, PgType::Decimal { .. } | PgType::Numeric | PgType::AutoDecimal { .. });
    let trimmed = format!("pg_catalog.trim_scale({name})");
    match &column.pg_type {
        PgType::AutoDecimal { .. } => trimmed,
        PgType::Cast { from, to } if is_numeric(from) && to.is_number() => trimmed,
        // Only a vector can be cast to a list.
        PgType::Cast { to, .. } if matches!(**to, PgType::Array { .. }) => {
            format!("{name}::pg_catalog.float4[]")
        }
        other if other.is_text_as_bytes() => column.copy_expression(&name),
        _ => name,
    }
}

impl RowHash<'_> {
    fn expression(&self) -> String {
        let fields: Vec<String> = self.columns.iter().map(as_stored).collect();
        format!(
            "pg_catalog.hashtextextended(ROW({})::pg_catalog.text COLLATE pg_catalog.\"C\", '{}')",
            fields.join(", "),
            self.seed.cast_signed()
        )
    }

    /// A scan whose rows are for [`Digests::add`].
    pub fn digests(&self, scan: &Scan, request: DigestRequest) -> Scan {
        // A frozen row keeps its transaction's number, which after a wraparound can seem to lie in the future.
        let written_since = |xid: u64| {
            format!("pg_catalog.age(xmin) BETWEEN 0 AND (SELECT pg_catalog.age('{}'::xid))", xid as u32)
        };
        let head = format!(
            "SELECT coalesce(hash & {}, 0), count(*), count(hash), coalesce(sum(hash), 0)::text,
                    count(hash) FILTER (WHERE is_recent), coalesce(sum(hash) FILTER (WHERE is_recent), 0)::text
             FROM (SELECT CASE WHEN {} THEN {} END AS hash, {} AS is_recent",
            request.buckets - 1,
            request.since.map_or("true".into(), written_since),
            self.expression(),
            request.horizon.map_or("false".into(), written_since),
        );
        let count = |name| column(name, "bigint", PgType::Int8);
        let sum = |name| column(name, "text", PgType::Text);
        let columns =
            [count("bucket"), count("rows"), count("hashed"), sum("sum"), count("recent"), sum("recent_sum")];
        scan.selecting(columns.into(), &head, "OFFSET 0) AS hashed GROUP BY 1")
    }

    /// A scan of the rows in the buckets that are `wanted`, of which there is one flag for each.
    pub fn rows_in(&self, scan: &Scan, wanted: &[bool]) -> Scan {
        if !wanted.contains(&false) {
            return scan.clone();
        }
        let buckets: Vec<String> =
            (0..wanted.len()).filter(|&at| wanted[at]).map(|at| at.to_string()).collect();
        let mask = wanted.len() - 1;
        scan.filtered(&format!(
            "({} & {mask}) = ANY ('{{{}}}'::int8[])",
            self.expression(),
            buckets.join(",")
        ))
    }

    /// What `hashtextextended` gives on a little-endian server: Bob Jenkins's lookup3, with PostgreSQL's start.
    pub fn of_text(&self, text: &[u8]) -> u64 {
        let mut state = [0x9e37_79b9_u32.wrapping_add(text.len() as u32).wrapping_add(3_923_095); 3];
        if self.seed != 0 {
            absorb(&mut state, [(self.seed >> 32) as u32, self.seed as u32, 0]);
            mix(&mut state);
        }
        let (blocks, rest) = text.as_chunks::<12>();
        for block in blocks {
            absorb(&mut state, words(block));
            mix(&mut state);
        }
        let mut last = [0; 12];
        last[..rest.len()].copy_from_slice(rest);
        let [first, second, third] = words(&last);
        absorb(&mut state, [first, second, third << 8]);
        for (round, turn) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
            let from = state[(round + 1) % 3];
            let to = &mut state[(round + 2) % 3];
            *to = (*to ^ from).wrapping_sub(from.rotate_left(turn));
        }
        u64::from(state[1]) << 32 | u64::from(state[2])
    }
}

#[inline]
fn words(block: &[u8; 12]) -> [u32; 3] {
    let (words, _) = block.as_chunks();
    std::array::from_fn(|at| u32::from_le_bytes(words[at]))
}

#[inline]
fn absorb(state: &mut [u32; 3], words: [u32; 3]) {
    *state = std::array::from_fn(|at| state[at].wrapping_add(words[at]));
}

#[inline]
fn mix(state: &mut [u32; 3]) {
    for (round, turn) in [4, 6, 8, 16, 19, 4].into_iter().enumerate() {
        let [this, next, last] = [round % 3, (round + 1) % 3, (round + 2) % 3];
        state[this] = state[this].wrapping_sub(state[last]) ^ state[last].rotate_left(turn);
        state[last] = state[last].wrapping_add(state[next]);
    }
}

impl Digests {
    pub fn new(request: DigestRequest) -> Self {
        Self { rows: 0, buckets: vec![RowDigest::default(); request.buckets], recent: RowDigest::default() }
    }

    /// Adds what a scan from [`RowHash::digests`] has given.
    pub fn add(&mut self, rows: &Rows) -> Result<()> {
        (0..rows.len)
            .try_for_each(|row| self.add_row(rows, row))
            .ok_or_else(|| Error::malformed("the server gave other digests than it was asked for"))
    }

    fn add_row(&mut self, rows: &Rows, row: usize) -> Option<()> {
        let number =
            |at: usize| u64::try_from(rows.columns.get(at)?.as_primitive_opt::<Int64Type>()?.value(row)).ok();
        let digest = |at: usize| {
            let sum: i128 = rows.columns.get(at + 1)?.as_string_opt::<i32>()?.value(row).parse().ok()?;
            Some(RowDigest { rows: number(at)?, sum: sum as u64 })
        };
        self.rows += number(1)?;
        *self.buckets.get_mut(number(0)? as usize)? += digest(2)?;
        self.recent += digest(4)?;
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The values are PostgreSQL's.
    #[test]
    fn a_text_hashes_as_on_the_server() {
        let cases: [(&str, i64, i64); 5] = [
            ("", 0, -6939563903564495251),
            ("(1,a)", 7, 3875952036638867028),
            ("(1,2,3,4,5)", -3, 7891601363841525437),
            ("twelve bytes", 1099511627777, 3069351184835781702),
            ("(42,größer,t,2024-01-02,1.5,,x)", -9007199254740993, -1617250752843314834),
        ];
        for (text, seed, expected) in cases {
            let hash = RowHash { columns: &[], seed: seed.cast_unsigned() };
            assert_eq!(hash.of_text(text.as_bytes()).cast_signed(), expected, "{text}");
        }
    }
}
