//! `money`: a count of the smallest coin, whose size and spelling follow `lc_monetary`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::numeric::print_padded;

/// How the server prints `money`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct MoneyFormat {
    /// The digits after the decimal point.
    pub scale: u8,
    point: String,
    /// The digits between two separators.
    group: u8,
    separator: String,
    /// What comes before and after the digits of an amount that is not negative.
    positive: [String; 2],
    negative: [String; 2],
}

impl MoneyFormat {
    /// Learns the format from the server's text for an amount of at least seven whole digits, and for its
    /// negative.
    pub fn learn(scale: u8, positive: &str, negative: &str) -> Option<Self> {
        let is_digit = |character: char| character.is_ascii_digit();
        let around = |text: &str| {
            Some([text[..text.find(is_digit)?].to_owned(), text[text.rfind(is_digit)? + 1..].to_owned()])
        };
        let number = positive.trim_matches(|character| !is_digit(character));
        let mut marks = number.split(is_digit).filter(|mark| !mark.is_empty());
        let separator = marks.next()?;
        let point = if scale > 0 { marks.next_back()? } else { "" };
        let group =
            number.split(|character| !is_digit(character)).filter(|digits| !digits.is_empty()).nth(1)?.len();
        Some(Self {
            scale,
            point: point.to_owned(),
            group: group.try_into().ok()?,
            separator: separator.to_owned(),
            positive: around(positive)?,
            negative: around(negative)?,
        })
    }

    pub(super) fn print(&self, coins: i128, out: &mut Vec<u8>) {
        let [before, after] = if coins < 0 { &self.negative } else { &self.positive };
        out.extend_from_slice(before.as_bytes());
        let start = out.len();
        print_padded(coins.unsigned_abs(), usize::from(self.scale) + 1, out);
        let point = out.len() - usize::from(self.scale);
        out.splice(point..point, self.point.bytes());
        for place in (start + 1..=point).rev().step_by(usize::from(self.group).max(1)).skip(1) {
            out.splice(place..place, self.separator.bytes());
        }
        out.extend_from_slice(after.as_bytes());
    }
}

/// Parses money in any locale: each prints all the digits, and marks a negative amount with a minus or with
/// parentheses.
pub fn from_text(text: &[u8]) -> Option<i64> {
    let mut digits = text.iter().filter(|byte| byte.is_ascii_digit()).map(|digit| i128::from(digit - b'0'));
    let first = digits.next()?;
    let coins = digits.try_fold(first, |sum, digit| sum.checked_mul(10)?.checked_add(digit))?;
    let negative = text.contains(&b'-')
        || text.starts_with(b"(")
        || text.windows(3).any(|sign| sign == "\u{2212}".as_bytes());
    (if negative { -coins } else { coins }).try_into().ok()
}
