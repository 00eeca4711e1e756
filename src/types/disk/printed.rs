//! Prints the types that a server gives only as text.

use std::io::Write;

use super::words::{array, damaged, items, u32_at};
use super::{Encoding, postgis, tsquery, xml};
use crate::model::Result;
use crate::types::float;
use crate::types::numeric::print_integer;
use crate::types::wire::fixed;

/// A base type that a server gives as text, and that we can print from its stored form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Printed {
    Box,
    Line,
    Lseg,
    Path,
    Polygon,
    Circle,
    Cube,
    Int2Vector,
    OidVector,
    Snapshot,
    NodeTree,
    Tsquery,
    Xml,
    /// pgvector's `sparsevec`.
    Sparsevec,
    /// PostGIS's `geometry` and `geography`.
    Geometry,
    Box2d,
    Box3d,
}

impl Printed {
    /// The type that the C function `output` of a library prints.
    pub fn of(output: &str, library: &str) -> Option<Self> {
        Some(match output {
            "box_out" => Self::Box,
            "line_out" => Self::Line,
            "lseg_out" => Self::Lseg,
            "path_out" => Self::Path,
            "poly_out" => Self::Polygon,
            "circle_out" => Self::Circle,
            "cube_out" => Self::Cube,
            "int2vectorout" => Self::Int2Vector,
            "oidvectorout" => Self::OidVector,
            "pg_snapshot_out" => Self::Snapshot,
            "pg_node_tree_out" => Self::NodeTree,
            "tsqueryout" => Self::Tsquery,
            "xml_out" => Self::Xml,
            "sparsevec_out" if library == "vector" => Self::Sparsevec,
            "LWGEOM_out" | "geography_out" if library == "postgis" => Self::Geometry,
            "BOX2D_out" if library == "postgis" => Self::Box2d,
            "BOX3D_out" if library == "postgis" => Self::Box3d,
            _ => return None,
        })
    }

    pub fn has_text(self) -> bool {
        matches!(self, Self::NodeTree | Self::Tsquery | Self::Xml)
    }

    pub fn print(self, stored: &[u8], encoding: Encoding, out: &mut Vec<u8>) -> Result<()> {
        let start = out.len();
        match self {
            Self::Box => fill("(_,_),(_,_)", stored, out)?,
            Self::Line => fill("{_,_,_}", stored, out)?,
            Self::Lseg => fill("[(_,_),(_,_)]", stored, out)?,
            Self::Circle => fill("<(_,_),_>", stored, out)?,
            Self::Path => points(stored, 12, if u32_at(stored, 4)? == 0 { *b"[]" } else { *b"()" }, out)?,
            // Its bounding box comes first.
            Self::Polygon => points(stored, 36, *b"()", out)?,
            Self::Cube => cube(stored, out)?,
            // They are arrays of one dimension.
            Self::Int2Vector => {
                list(items(stored, 20, u32_at(stored, 12)?)?, " ", out, |item, out| {
                    print_integer(i16::from_le_bytes(item), out)
                });
            }
            Self::OidVector => {
                list(items(stored, 20, u32_at(stored, 12)?)?, " ", out, |item, out| {
                    print_integer(u32::from_le_bytes(item), out)
                });
            }
            Self::Snapshot => {
                write!(
                    out,
                    "{}:{}:",
                    u64::from_le_bytes(array(stored, 4)?),
                    u64::from_le_bytes(array(stored, 12)?)
                )?;
                list(items(stored, 20, u32_at(stored, 0)?)?, ",", out, |item, out| {
                    print_integer(u64::from_le_bytes(item), out)
                });
            }
            Self::NodeTree => out.extend_from_slice(stored),
            Self::Tsquery => tsquery::print(stored, out)?,
            Self::Xml => xml::print(stored, out),
            Self::Sparsevec => sparsevec(stored, out)?,
            Self::Geometry => postgis::print_geometry(stored, out)?,
            Self::Box2d => postgis::print_box2d(stored, out)?,
            Self::Box3d => postgis::print_box3d(stored, out)?,
        }
        encoding.convert(out, start)
    }
}

fn list<T: Copy>(items: &[T], separator: &str, out: &mut Vec<u8>, print: impl Fn(T, &mut Vec<u8>)) {
    for (index, item) in items.iter().enumerate() {
        if index > 0 {
            out.extend_from_slice(separator.as_bytes());
        }
        print(*item, out);
    }
}

fn number(stored: [u8; 8], out: &mut Vec<u8>) {
    float::print(f64::from_le_bytes(stored), out);
}

/// Prints the value's floats in the place of each `_`.
fn fill(pattern: &str, stored: &[u8], out: &mut Vec<u8>) -> Result<()> {
    let mut floats = stored.chunks(8);
    for byte in pattern.bytes() {
        match byte {
            b'_' => number(fixed(floats.next().ok_or_else(damaged)?)?, out),
            _ => out.push(byte),
        }
    }
    Ok(())
}

fn points(stored: &[u8], first: usize, [opener, closer]: [u8; 2], out: &mut Vec<u8>) -> Result<()> {
    out.push(opener);
    for (index, point) in items::<16>(stored, first, u32_at(stored, 0)?)?.iter().enumerate() {
        fill(if index == 0 { "(_,_)" } else { ",(_,_)" }, point, out)?;
    }
    out.push(closer);
    Ok(())
}

/// A stored `sparsevec` is its dimensions, a count, four unused bytes, the indices from 0, and their values.
fn sparsevec(stored: &[u8], out: &mut Vec<u8>) -> Result<()> {
    let count = u32_at(stored, 4)?;
    let elements = items::<4>(stored, 12, count)?.iter().zip(items::<4>(stored, 12 + 4 * count, count)?);
    out.push(b'{');
    for (place, (index, value)) in elements.enumerate() {
        out.extend((place > 0).then_some(b','));
        write!(out, "{}:", u64::from(u32::from_le_bytes(*index)) + 1)?;
        float::print(f32::from_le_bytes(*value), out);
    }
    Ok(write!(out, "}}/{}", u32_at(stored, 0)?)?)
}

/// Prints two corners, or one if a bit says so or both are the same.
fn cube(stored: &[u8], out: &mut Vec<u8>) -> Result<()> {
    let header = u32_at(stored, 0)?;
    let dimensions = header & 0x7FFF_FFFF;
    let lower = items::<8>(stored, 4, dimensions)?;
    let upper = if header >> 31 == 1 { lower } else { items(stored, 4 + 8 * dimensions, dimensions)? };
    out.push(b'(');
    list(lower, ", ", out, number);
    if header >> 31 == 0
        && lower.iter().zip(upper).any(|(a, b)| f64::from_le_bytes(*a) != f64::from_le_bytes(*b))
    {
        out.extend_from_slice(b"),(");
        list(upper, ", ", out, number);
    }
    out.push(b')');
    Ok(())
}
