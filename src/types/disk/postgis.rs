//! Prints PostGIS's stored values, and its type modifiers.
//!
//! A stored `geometry` or `geography` is an SRID, flags, perhaps a bounding box, and its parts in depth-first
//! order. It prints as extended WKB in hexadecimal, which has the same parts in the same order.

use std::io::Write;

use super::words::{array, damaged, items, slice, u32_at};
use crate::model::{Error, Result};
use crate::types::{float, hex};

const HAS_Z: u8 = 0x01;
const HAS_M: u8 = 0x02;
const HAS_BOX: u8 = 0x04;
const IS_GEODETIC: u8 = 0x08;
/// In the first version this bit means something else.
const HAS_MORE_FLAGS: u8 = 0x10;
const IS_VERSION_2: u8 = 0x40;
const IS_LATER_VERSION: u8 = 0x80;

const WKB_LITTLE_ENDIAN: u8 = 1;
const WKB_Z: u32 = 0x8000_0000;
const WKB_M: u32 = 0x4000_0000;
const WKB_SRID: u32 = 0x2000_0000;
/// Each coordinate of an empty point.
const WKB_NAN: u64 = 0x7FF8_0000_0000_0000;

/// What follows a part's kind and count.
#[derive(Clone, Copy)]
enum Layout {
    Point,
    Points,
    Triangle,
    Rings,
    Parts,
}

/// The kinds, by their stored number less one: the name, the number in WKB, and the layout.
const KINDS: [(&str, u32, Layout); 15] = [
    ("Point", 1, Layout::Point),
    ("LineString", 2, Layout::Points),
    ("Polygon", 3, Layout::Rings),
    ("MultiPoint", 4, Layout::Parts),
    ("MultiLineString", 5, Layout::Parts),
    ("MultiPolygon", 6, Layout::Parts),
    ("GeometryCollection", 7, Layout::Parts),
    ("CircularString", 8, Layout::Points),
    ("CompoundCurve", 9, Layout::Parts),
    ("CurvePolygon", 10, Layout::Parts),
    ("MultiCurve", 11, Layout::Parts),
    ("MultiSurface", 12, Layout::Parts),
    ("PolyhedralSurface", 15, Layout::Parts),
    ("Triangle", 17, Layout::Triangle),
    ("Tin", 16, Layout::Parts),
];

/// Copies the parts of one geometry.
struct Printer<'a> {
    stored: &'a [u8],
    at: usize,
    dimensions: usize,
    out: &'a mut Vec<u8>,
}

pub fn print_geometry(stored: &[u8], out: &mut Vec<u8>) -> Result<()> {
    let [high, middle, low, flags] = array(stored, 0)?;
    let has = |flag: u8| flags & flag != 0;
    if has(IS_LATER_VERSION) {
        return Err(Error::refused("it is stored in a later format than that of PostGIS 3"));
    }
    let dimensions = 2 + usize::from(has(HAS_Z)) + usize::from(has(HAS_M));
    let more_flags = if has(IS_VERSION_2) && has(HAS_MORE_FLAGS) { 8 } else { 0 };
    let box_dimensions = if has(IS_GEODETIC) { 3 } else { dimensions };
    let bounding_box = if has(HAS_BOX) { 8 * box_dimensions } else { 0 };
    let wkb_flags = if has(HAS_Z) { WKB_Z } else { 0 } | if has(HAS_M) { WKB_M } else { 0 };
    // It has 21 bits with a sign, and only the outermost part prints it.
    let srid = i32::from_be_bytes([0, high, middle, low]) << 11 >> 11;
    let mut srid = u32::try_from(srid).ok().filter(|&srid| srid > 0);

    let mut printer = Printer { stored, at: 4 + more_flags + bounding_box, dimensions, out };
    let mut parts_left = 1;
    while parts_left > 0 {
        parts_left = parts_left - 1 + printer.print_part(wkb_flags, srid.take())?;
    }
    Ok(())
}

impl Printer<'_> {
    /// Returns how many parts this part is made of, which follow it.
    fn print_part(&mut self, flags: u32, srid: Option<u32>) -> Result<usize> {
        let kind = u32_at(self.stored, self.at)?.wrapping_sub(1);
        let count = u32_at(self.stored, self.at + 4)?;
        self.at += 8;
        let &(_, number, layout) = KINDS.get(kind).ok_or_else(damaged)?;
        self.print_bytes(&[WKB_LITTLE_ENDIAN]);
        self.print_bytes(&(number | flags | srid.map_or(0, |_| WKB_SRID)).to_le_bytes());
        srid.into_iter().for_each(|srid| self.print_bytes(&srid.to_le_bytes()));
        match (layout, count) {
            (Layout::Point, 0) => (0..self.dimensions).for_each(|_| self.print_bytes(&WKB_NAN.to_le_bytes())),
            (Layout::Point, _) => self.print_coordinates(1)?,
            (Layout::Points, _) | (Layout::Triangle, 0) => self.print_points(count)?,
            (Layout::Triangle, _) => {
                self.print_count(1);
                self.print_points(count)?;
            }
            (Layout::Rings, _) => self.print_rings(count)?,
            (Layout::Parts, _) => {
                self.print_count(count);
                return Ok(count);
            }
        }
        Ok(0)
    }

    /// The lengths of all rings come first, padded to eight bytes.
    fn print_rings(&mut self, count: usize) -> Result<()> {
        let lengths = items::<4>(self.stored, self.at, count)?;
        let mut lengths = lengths.iter().map(|&length| u32::from_le_bytes(length) as usize);
        self.at += 4 * count.next_multiple_of(2);
        // A polygon whose outer ring is empty is empty, whatever its other rings have.
        if lengths.clone().next().is_none_or(|outer| outer == 0) {
            self.at += 8 * self.dimensions * lengths.sum::<usize>();
            self.print_count(0);
            return Ok(());
        }
        self.print_count(count);
        lengths.try_for_each(|length| self.print_points(length))
    }

    fn print_points(&mut self, count: usize) -> Result<()> {
        self.print_count(count);
        self.print_coordinates(count)
    }

    fn print_coordinates(&mut self, points: usize) -> Result<()> {
        let end = self.at + 8 * self.dimensions * points;
        self.print_bytes(slice(self.stored, self.at, end)?);
        self.at = end;
        Ok(())
    }

    fn print_count(&mut self, count: usize) {
        self.print_bytes(&(count as u32).to_le_bytes());
    }

    fn print_bytes(&mut self, bytes: &[u8]) {
        let start = self.out.len();
        self.out.extend(bytes.iter().flat_map(|&byte| hex::pair(byte)));
        self.out[start..].make_ascii_uppercase();
    }
}

/// A stored `box2d` is flags, the least and the greatest x, and then those of y.
pub fn print_box2d(stored: &[u8], out: &mut Vec<u8>) -> Result<()> {
    let &[x_min, x_max, y_min, y_max] = items(stored, 8, 4)? else { return Err(damaged()) };
    print_box("BOX", [&[x_min, y_min], &[x_max, y_max]], out)
}

/// A stored `box3d` is its two corners.
pub fn print_box3d(stored: &[u8], out: &mut Vec<u8>) -> Result<()> {
    print_box("BOX3D", [items(stored, 0, 3)?, items(stored, 24, 3)?], out)
}

fn print_box(name: &str, corners: [&[[u8; 8]]; 2], out: &mut Vec<u8>) -> Result<()> {
    let [lower, upper] = corners.map(|corner| {
        corner.iter().map(|&bytes| coordinate(f64::from_le_bytes(bytes))).collect::<Vec<_>>().join(" ")
    });
    Ok(write!(out, "{name}({lower},{upper})")?)
}

/// PostGIS takes the shortest digits that read back alike, and rounds those to 15 places, with a half to the
/// even digit.
fn coordinate(value: f64) -> String {
    const PLACES: i32 = 15;
    let sign = if value < 0.0 { "-" } else { "" };
    if !value.is_finite() {
        return if value.is_nan() { "NaN".into() } else { format!("{sign}Infinity") };
    }
    let (digits, last_exponent) = float::shortest_digits(value);
    let is_plain = value == 0.0 || (value.abs() > 1e-8 && value.abs() < 1e15);
    let exponent = if is_plain { 0 } else { last_exponent + digits.ilog10() as i32 };
    let shift = PLACES + last_exponent - exponent;
    let digits = u128::from(digits);
    let power = 10_u128.pow(shift.unsigned_abs());
    let scaled = match shift {
        0.. => digits * power,
        _ => (digits + power / 2 - 1 + digits / power % 2) / power,
    };
    let one = 10_u128.pow(PLACES.unsigned_abs());
    let fixed = format!("{sign}{}.{:015}", scaled / one, scaled % one);
    let fixed = fixed.trim_end_matches('0').trim_end_matches('.');
    if is_plain { fixed.into() } else { format!("{fixed}e{exponent:+}") }
}

/// A modifier as `format_type` appends it, such as `(PointZ,4326)`.
pub fn modifier(typmod: i32) -> String {
    if typmod == 0 {
        return String::new();
    }
    let kind = ((typmod >> 2 & 0x3F) as usize).wrapping_sub(1);
    let name = KINDS.get(kind).map_or("Geometry", |(name, ..)| name);
    let dimensions = ["", "M", "Z", "ZM"][typmod as usize & 3];
    match typmod << 3 >> 11 {
        0 => format!("({name}{dimensions})"),
        srid => format!("({name}{dimensions},{srid})"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// No PostGIS for PostgreSQL 14 writes the first version, but `pg_upgrade` keeps such values.
    #[test]
    fn the_first_version_has_no_further_flags() {
        const READ_ONLY: u8 = 0x10;
        let point = [[1, 0, 0, 0, 1, 0, 0, 0], 1_f64.to_le_bytes(), 2_f64.to_le_bytes()].concat();
        let first = [&[0, 0x10, 0xE6, READ_ONLY][..], &point].concat();
        let second = [&[0, 0x10, 0xE6, IS_VERSION_2 | HAS_MORE_FLAGS][..], &[1; 8], &point].concat();
        for stored in [first, second] {
            let mut text = Vec::new();
            print_geometry(&stored, &mut text).unwrap();
            // SELECT 'SRID=4326;POINT(1 2)'::geometry
            assert_eq!(text, b"0101000020E6100000000000000000F03F0000000000000040");
            (0..stored.len()).for_each(|end| assert!(print_geometry(&stored[..end], &mut text).is_err()));
        }
    }
}
