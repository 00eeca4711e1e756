//! Parses the text of a `pg_node_tree`, such as `{CONST :consttype 23 :constvalue 4 [ 1 0 0 0 ]}`.

use std::iter::Peekable;
use std::str::{FromStr, SplitAsciiWhitespace};

use crate::model::{Error, Result};

/// Keeps parsing, compiling and evaluating within the stack. A list counts as a level.
const MAX_DEPTH: usize = 200;

/// A node of the tree, or the value of one of its fields.
pub enum Node {
    Struct { tag: String, fields: Vec<(String, Node)> },
    List(Vec<Node>),
    Word(String),
    Datum(Vec<u8>),
}

type Tokens<'a> = Peekable<SplitAsciiWhitespace<'a>>;

pub fn damaged() -> Error {
    Error::malformed("its expression is damaged")
}

impl Node {
    pub fn parse(tree: &str) -> Result<Self> {
        let spaced = ["(", ")", "{", "}"]
            .iter()
            .fold(tree.to_owned(), |tree, bracket| tree.replace(bracket, &format!(" {bracket} ")));
        Self::read(&mut spaced.split_ascii_whitespace().peekable(), 0)
    }

    fn read(tokens: &mut Tokens<'_>, depth: usize) -> Result<Self> {
        if depth > MAX_DEPTH {
            return Err(Error::refused("its expression nests too deeply"));
        }
        let next = |tokens: &mut Tokens<'_>| tokens.next().map(str::to_owned).ok_or_else(damaged);
        let token = next(tokens)?;
        Ok(match token.as_str() {
            "{" => {
                let tag = next(tokens)?;
                let mut fields = Vec::new();
                while tokens.next_if_eq(&"}").is_none() {
                    fields.push((next(tokens)?.replace(':', ""), Self::read(tokens, depth + 1)?));
                }
                Self::Struct { tag, fields }
            }
            "(" => {
                let mut items = Vec::new();
                while tokens.next_if_eq(&")").is_none() {
                    items.push(Self::read(tokens, depth + 1)?);
                }
                Self::List(items)
            }
            // A datum is its length, and then its bytes as C's `char`, which may have a sign.
            _ if tokens.next_if_eq(&"[").is_some() => {
                let bytes =
                    tokens.take_while(|&byte| byte != "]").map(|byte| byte.parse().map(|n: i16| n as u8));
                Self::Datum(bytes.collect::<Result<_, _>>().map_err(|_| damaged())?)
            }
            _ => Self::Word(token),
        })
    }

    /// Empty for anything but a struct, and so for a null pointer.
    pub fn tag(&self) -> &str {
        if let Self::Struct { tag, .. } = self { tag } else { "" }
    }

    pub fn field(&self, name: &str) -> Result<&Self> {
        let Self::Struct { fields, .. } = self else { return Err(damaged()) };
        fields.iter().find(|(own, _)| own == name).map(|(_, value)| value).ok_or_else(damaged)
    }

    /// A field that holds a number, a flag or a word.
    pub fn get<T: FromStr>(&self, name: &str) -> Result<T> {
        let Self::Word(word) = self.field(name)? else { return Err(damaged()) };
        word.parse().map_err(|_| damaged())
    }

    /// A field that holds a list. An empty list is a null pointer.
    pub fn list(&self, name: &str) -> Result<&[Self]> {
        Ok(if let Self::List(items) = self.field(name)? { items } else { &[] })
    }
}
