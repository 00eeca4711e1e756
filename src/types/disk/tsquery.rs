//! Prints a stored `tsquery`.
//!
//! It is a count, the items, and their words. An operator is followed by its right operand, and says where
//! its left is.

use std::io::Write;

use super::words::{damaged, items, slice, tail, u16_at, u32_at};
use crate::model::Result;
use crate::types::print::check_length;

const OPERAND: u8 = 1;
const OPERATOR: u8 = 2;
const NOT: u8 = 1;
const AND: u8 = 2;
const OR: u8 = 3;
const PHRASE: u8 = 4;

/// What is still to be printed. A long query nests too deeply for the call stack.
enum Task {
    /// In parentheses, if it is an operator that binds less tightly than `least`.
    Item {
        at: usize,
        least: u8,
    },
    Text(&'static str),
    Distance(usize),
}

pub fn print(stored: &[u8], out: &mut Vec<u8>) -> Result<()> {
    let count = u32_at(stored, 0)?;
    let items = items::<12>(stored, 4, count)?;
    let words = tail(stored, 4 + 12 * count)?;
    let mut tasks = Vec::from_iter((count > 0).then_some(Task::Item { at: 0, least: 0 }));
    let mut left_over = count;
    while let Some(task) = tasks.pop() {
        match task {
            Task::Text(text) => out.extend_from_slice(text.as_bytes()),
            Task::Distance(1) => out.extend_from_slice(b" <-> "),
            Task::Distance(distance) => write!(out, " <{distance}> ")?,
            Task::Item { at, least } => {
                left_over = left_over.checked_sub(1).ok_or_else(damaged)?;
                let item = items.get(at).ok_or_else(damaged)?;
                let (priority, between) = match *item {
                    [OPERAND, weights, prefix, ..] => {
                        let place = u32_at(item, 8)?;
                        operand(
                            slice(words, place >> 12, (place >> 12) + (place & 0xFFF))?,
                            weights,
                            prefix != 0,
                            out,
                        );
                        check_length(out)?;
                        continue;
                    }
                    [OPERATOR, NOT, ..] => {
                        out.push(b'!');
                        tasks.push(Task::Item { at: at + 1, least: 4 });
                        continue;
                    }
                    [OPERATOR, OR, ..] => (1, Task::Text(" | ")),
                    [OPERATOR, AND, ..] => (2, Task::Text(" & ")),
                    [OPERATOR, PHRASE, ..] => (3, Task::Distance(u16_at(item, 2)?)),
                    _ => return Err(damaged()),
                };
                if priority < least {
                    out.extend_from_slice(b"( ");
                    tasks.push(Task::Text(" )"));
                }
                // Phrases do not associate, so one on the right of another keeps its parentheses.
                let right = Task::Item { at: at + 1, least: priority + u8::from(item[1] == PHRASE) };
                tasks.extend([right, between, Task::Item { at: at + u32_at(item, 4)?, least: priority }]);
            }
        }
    }
    Ok(())
}

fn operand(word: &[u8], weights: u8, prefix: bool, out: &mut Vec<u8>) {
    out.push(b'\'');
    for &byte in word {
        out.extend(std::iter::repeat_n(byte, if matches!(byte, b'\'' | b'\\') { 2 } else { 1 }));
    }
    out.push(b'\'');
    if weights != 0 || prefix {
        out.extend_from_slice(if prefix { b":*" } else { b":" });
        out.extend((0..4).filter(|weight| weights << weight & 8 != 0).map(|weight| b'A' + weight));
    }
}
