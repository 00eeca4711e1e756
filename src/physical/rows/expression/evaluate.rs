//! Runs a compiled expression on a row.

use std::fmt;

use super::arrays::elements;
use super::function::Function;
use super::node::damaged;
use super::value::{Arguments, Value};
use crate::model::Result;

/// The expression of a virtual column. Two are equal if their trees are.
pub struct Expression {
    pub(super) tree: String,
    pub(super) root: Term,
    pub(super) type_oid: u32,
    /// For each column that it reads: the place among the heap's columns, and the oid of the type.
    pub(super) inputs: Vec<(usize, u32)>,
}

/// A part of an expression.
pub(super) enum Term {
    Constant(Option<Value>),
    /// By its place among the inputs.
    Input(usize),
    Call(Function, Vec<Term>),
    /// `AND` ends at the first false term, and `OR` at the first true one.
    Junction {
        ends_at: bool,
        terms: Vec<Term>,
    },
    IsNull(Box<Term>),
    Coalesce(Vec<Term>),
    /// Each condition comes with its result.
    Case {
        subject: Option<Box<Term>>,
        branches: Vec<[Term; 2]>,
        otherwise: Box<Term>,
    },
    /// The subject of the innermost `CASE` that has one.
    Subject,
    NullIf {
        equals: Function,
        pair: Box<[Term; 2]>,
    },
    IsDistinct {
        equals: Function,
        pair: Box<[Term; 2]>,
    },
    /// `GREATEST` or `LEAST`.
    Extreme {
        beats: Function,
        terms: Vec<Term>,
    },
    /// `ANY` ends at the first true comparison, and `ALL` at the first false one.
    Quantified {
        ends_at: bool,
        holds: Function,
        left: Box<Term>,
        items: Items,
    },
}

/// The right side of `ANY`, `ALL` or `IN`.
pub(super) enum Items {
    Listed(Vec<Term>),
    Array { array: Box<Term>, element_type: u32 },
}

/// What the terms of one row can refer to.
#[derive(Clone, Copy)]
struct Scope<'a> {
    inputs: &'a [Option<Value>],
    subject: Option<&'a Value>,
}

impl Expression {
    /// The places of the heap's columns that it reads.
    pub fn inputs(&self) -> impl Iterator<Item = usize> {
        self.inputs.iter().map(|&(column, _)| column)
    }

    /// The stored form of the result. `stored` gives that of the heap's column at a place. `None` is NULL.
    pub fn evaluate(
        &self,
        mut stored: impl FnMut(usize) -> Result<Option<Vec<u8>>>,
    ) -> Result<Option<Vec<u8>>> {
        let read = |&(column, type_oid): &(usize, u32)| {
            stored(column)?.map(|stored| Value::read(type_oid, &stored)).transpose()
        };
        let inputs = self.inputs.iter().map(read).collect::<Result<Vec<_>>>()?;
        let result = Scope { inputs: &inputs, subject: None }.value(&self.root)?;
        result.map(|value| value.into_stored(self.type_oid)).transpose()
    }
}

impl Scope<'_> {
    fn value(self, term: &Term) -> Result<Option<Value>> {
        Ok(match term {
            Term::Constant(value) => value.clone(),
            Term::Input(at) => self.inputs[*at].clone(),
            Term::Subject => self.subject.cloned(),
            Term::Call(function, terms) => call(function, self.values(terms)?)?,
            Term::Junction { ends_at, terms } => {
                junction(*ends_at, terms.iter().map(|term| self.value(term)))?
            }
            Term::IsNull(term) => Some(self.value(term)?.is_none().into()),
            Term::Coalesce(terms) => {
                terms.iter().find_map(|term| self.value(term).transpose()).transpose()?
            }
            Term::Case { subject, branches, otherwise } => {
                let own = subject.as_ref().map(|subject| self.value(subject)).transpose()?;
                let scope = Scope { subject: own.as_ref().map_or(self.subject, Option::as_ref), ..self };
                for [condition, result] in branches {
                    if is_true(scope.value(condition)?) {
                        return self.value(result);
                    }
                }
                self.value(otherwise)?
            }
            Term::NullIf { equals, pair } => {
                let left = self.value(&pair[0])?;
                let is_equal = is_true(call(equals, [left.clone(), self.value(&pair[1])?])?);
                left.filter(|_| !is_equal)
            }
            Term::IsDistinct { equals, pair } => {
                let values = self.values(&pair[..])?;
                let is_same = values.iter().all(Option::is_none) || is_true(call(equals, values)?);
                Some((!is_same).into())
            }
            Term::Extreme { beats, terms } => {
                let mut best = None;
                for value in self.values(terms)? {
                    if best.is_none() || is_true(call(beats, [value.clone(), best.clone()])?) {
                        best = value;
                    }
                }
                best
            }
            Term::Quantified { ends_at, holds, left, items } => {
                let left = self.value(left)?;
                let Some(items) = self.items(items)? else { return Ok(None) };
                junction(*ends_at, items.into_iter().map(|item| call(holds, [left.clone(), item])))?
            }
        })
    }

    fn values(self, terms: &[Term]) -> Result<Vec<Option<Value>>> {
        terms.iter().map(|term| self.value(term)).collect()
    }

    /// `None` for an array that is NULL.
    fn items(self, items: &Items) -> Result<Option<Vec<Option<Value>>>> {
        match items {
            Items::Listed(terms) => self.values(terms).map(Some),
            Items::Array { array, element_type } => match self.value(array)? {
                Some(Value::Bytes(stored)) => elements(&stored, *element_type).map(Some),
                Some(_) => Err(damaged()),
                None => Ok(None),
            },
        }
    }
}

fn is_true(value: Option<Value>) -> bool {
    matches!(value, Some(Value::Bool(true)))
}

/// NULL if any argument is.
fn call(function: &Function, arguments: impl IntoIterator<Item = Option<Value>>) -> Result<Option<Value>> {
    let arguments: Option<Vec<Value>> = arguments.into_iter().collect();
    arguments.map_or(Ok(None), |arguments| function(Arguments(&arguments)))
}

/// `ends_at` if any value is that, or else NULL if any is NULL.
fn junction(ends_at: bool, values: impl Iterator<Item = Result<Option<Value>>>) -> Result<Option<Value>> {
    let mut has_null = false;
    for value in values {
        match value? {
            Some(Value::Bool(flag)) if flag == ends_at => return Ok(Some(ends_at.into())),
            other => has_null |= other.is_none(),
        }
    }
    Ok((!has_null).then_some(Value::Bool(!ends_at)))
}

impl PartialEq for Expression {
    fn eq(&self, other: &Self) -> bool {
        self.tree == other.tree
    }
}

impl fmt::Debug for Expression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.tree)
    }
}
