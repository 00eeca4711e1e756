//! Prints a stored `jsonpath`.
//!
//! An item is its `JsonPathItemType`, where the next item of its chain lies, and its arguments. Places count
//! from the item's own, and 0 is none.

use std::io::Write;

use super::jsonb::print_string;
use super::words::{array, damaged, inner, slice, tail, u32_at};
use crate::model::{Error, Result};
use crate::types::numeric;
use crate::types::print::check_length;

const MAX_NESTING: usize = 256;
const LAX: usize = 0x8000_0000;
/// The priority of whatever is not an operator.
const TIGHTEST: u8 = 6;

enum Syntax {
    Word(&'static str),
    /// An operator, with its priority.
    Infix(&'static str, u8),
    Sign(&'static str),
    /// The text before the arguments, how many there can be, and the text after them.
    Around(&'static str, usize, &'static str),
    /// A string, with the text before it.
    String(&'static str),
    Key,
    Number,
    Boolean,
    AnyKey,
    Levels,
    Subscripts,
    LikeRegex,
}

fn syntax(kind: u8) -> Result<Syntax> {
    use Syntax::*;
    let of = |first: u8, names: &[&'static str]| names[usize::from(kind - first)];
    Ok(match kind {
        0 => Word("null"),
        1 => String(""),
        2 => Number,
        3 => Boolean,
        4 => Infix("&&", 1),
        5 => Infix("||", 0),
        6 => Around("!(", 1, ")"),
        7 => Around("(", 1, ") is unknown"),
        8..=13 => Infix(of(8, &["==", "!=", "<", ">", "<=", ">="]), 2),
        14..=15 => Infix(of(14, &["+", "-"]), 3),
        16..=18 => Infix(of(16, &["*", "/", "%"]), 4),
        19..=20 => Sign(of(19, &["+", "-"])),
        21 => Word("[*]"),
        22 => AnyKey,
        23 => Subscripts,
        24 => Levels,
        25 => Key,
        26..=27 => Word(of(26, &["@", "$"])),
        28 => String("$"),
        29..=30 => Around(of(29, &["?(", "exists ("]), 1, ")"),
        31..=36 => Word(of(31, &[".type()", ".size()", ".abs()", ".floor()", ".ceiling()", ".double()"])),
        37 => Around(".datetime(", 1, ")"),
        38 => Word(".keyvalue()"),
        40 => Word("last"),
        41 => Infix("starts with", 2),
        42 => LikeRegex,
        43..=45 => Word(of(43, &[".bigint()", ".boolean()", ".date()"])),
        46 => Around(".decimal(", 2, ")"),
        47..=49 => Word(of(47, &[".integer()", ".number()", ".string()"])),
        50..=53 => Around(of(50, &[".time(", ".time_tz(", ".timestamp(", ".timestamp_tz("]), 1, ")"),
        _ => return Err(damaged()),
    })
}

struct Printer<'a> {
    items: &'a [u8],
    encloses_numbers: bool,
    /// How many more items there can be. Damaged items may share their arguments.
    left_over: usize,
    out: &'a mut Vec<u8>,
}

/// From 15 on, PostgreSQL `encloses_numbers` in parentheses if their chain goes on.
pub fn print(stored: &[u8], encloses_numbers: bool, out: &mut Vec<u8>) -> Result<()> {
    if u32_at(stored, 0)? & LAX == 0 {
        out.extend_from_slice(b"strict ");
    }
    Printer { items: tail(stored, 4)?, encloses_numbers, left_over: stored.len() / 8, out }.chain(0, true, 0)
}

impl Printer<'_> {
    fn put(&mut self, text: &str) {
        self.out.extend_from_slice(text.as_bytes());
    }

    fn chain(&mut self, mut at: usize, enclosed: bool, nesting: usize) -> Result<()> {
        if nesting > MAX_NESTING {
            return Err(Error::refused(format!("it nests more than {MAX_NESTING} levels deep")));
        }
        let mut is_first = true;
        loop {
            self.left_over = self.left_over.checked_sub(1).ok_or_else(damaged)?;
            let next = self.item(at, is_first, enclosed || !is_first, nesting + 1)?;
            check_length(self.out)?;
            if next == 0 {
                return Ok(());
            }
            at += next;
            is_first = false;
        }
    }

    /// Prints an operand, in parentheses unless it binds more tightly than its operator.
    fn operand(&mut self, at: usize, priority: u8, nesting: usize) -> Result<()> {
        let own = match syntax(array::<1>(self.items, at)?[0])? {
            Syntax::Infix(_, own) => own,
            Syntax::Sign(_) => TIGHTEST - 1,
            _ => TIGHTEST,
        };
        self.chain(at, own <= priority, nesting)
    }

    /// Prints one item. Returns the offset of the next in its chain.
    fn item(&mut self, at: usize, is_first: bool, enclosed: bool, nesting: usize) -> Result<usize> {
        let syntax = syntax(array::<1>(self.items, at)?[0])?;
        // An item follows a string without padding, and is padded after its type.
        let body = tail(self.items, (at + 1).next_multiple_of(4))?;
        let next = u32_at(body, 0)?;
        let body = tail(body, 4)?;
        let word = |index: usize| u32_at(body, 4 * index);
        let string = |index: usize| slice(body, 4 * index + 4, 4 * index + 4 + word(index)?);
        let enclosed = match syntax {
            Syntax::Infix(..) | Syntax::Sign(_) | Syntax::LikeRegex => enclosed,
            Syntax::Number => self.encloses_numbers && next != 0,
            _ => false,
        };
        if enclosed {
            self.put("(");
        }
        if !is_first && matches!(syntax, Syntax::Key | Syntax::AnyKey | Syntax::Levels) {
            self.put(".");
        }
        match syntax {
            Syntax::Word(text) => self.put(text),
            Syntax::Infix(name, priority) => {
                self.operand(at + word(0)?, priority, nesting)?;
                write!(self.out, " {name} ")?;
                self.operand(at + word(1)?, priority, nesting)?;
            }
            Syntax::Sign(sign) => {
                self.put(sign);
                self.operand(at + word(0)?, TIGHTEST - 1, nesting)?;
            }
            Syntax::Around(before, most, after) => {
                self.put(before);
                for index in 0..most {
                    if let place @ 1.. = word(index)? {
                        self.put(if index > 0 { "," } else { "" });
                        self.chain(at + place, false, nesting)?;
                    }
                }
                self.put(after);
            }
            Syntax::String(before) => {
                self.put(before);
                print_string(string(0)?, self.out);
            }
            Syntax::Key => print_string(string(0)?, self.out),
            Syntax::Number => numeric::print_stored(inner(body)?, self.out)?,
            Syntax::Boolean => self.put(if array(body, 0)? == [0] { "false" } else { "true" }),
            Syntax::AnyKey => self.put("*"),
            Syntax::Levels => self.put(&levels(word(0)?, word(1)?)),
            Syntax::Subscripts => {
                self.put("[");
                for index in 0..word(0)? {
                    self.put(if index > 0 { "," } else { "" });
                    self.chain(at + word(1 + 2 * index)?, false, nesting)?;
                    if let to @ 1.. = word(2 + 2 * index)? {
                        self.put(" to ");
                        self.chain(at + to, false, nesting)?;
                    }
                }
                self.put("]");
            }
            Syntax::LikeRegex => {
                self.operand(at + word(1)?, TIGHTEST, nesting)?;
                self.put(" like_regex ");
                print_string(string(2)?, self.out);
                if let flags @ 1.. = word(0)? {
                    self.put(" flag \"");
                    self.out.extend((0..5).filter(|bit| flags >> bit & 1 == 1).map(|bit| b"ismxq"[bit]));
                    self.put("\"");
                }
            }
        }
        if enclosed {
            self.put(")");
        }
        Ok(next)
    }
}

fn levels(first: usize, last: usize) -> String {
    const LAST: usize = u32::MAX as usize;
    let level = |level: usize| if level == LAST { "last".into() } else { level.to_string() };
    match (first, last) {
        (0, LAST) => "**".into(),
        _ if first == last => format!("**{{{}}}", level(first)),
        _ => format!("**{{{} to {}}}", level(first), level(last)),
    }
}
