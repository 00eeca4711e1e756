//! Finds the code for a call of one of PostgreSQL's own functions or operators.

use super::collation::Collation;
use super::value::{Arguments, Value};
use super::{arrays, comparison, json, numbers, text, time};
use crate::model::Result;
use crate::types::disk::Encoding;

/// The code of a strict function, which is never called with NULL.
pub type Function = Box<dyn Fn(Arguments<'_>) -> Result<Option<Value>> + Send + Sync>;

/// All that decides what a call computes.
#[derive(Clone, Copy)]
pub struct Signature<'a> {
    /// The function's name, or the operator's sign. A cast has the name of its result's type.
    pub name: &'a str,
    /// The oids of the arguments' types, and of the result's.
    pub inputs: &'a [u32],
    pub result: u32,
    /// The first argument, if it is a constant.
    pub first: Option<&'a Value>,
    pub collation: Collation,
    pub encoding: Encoding,
}

impl Signature<'_> {
    /// `None` unless the result is sure to be PostgreSQL's.
    pub fn resolve(&self) -> Option<Function> {
        [comparison::find, numbers::find, text::find, json::find, time::find, arrays::find]
            .into_iter()
            .find_map(|find: fn(&Signature<'_>) -> Option<Function>| find(self))
    }
}

/// A function that never gives NULL.
pub fn total<T: Into<Value>>(code: impl Fn(Arguments<'_>) -> Result<T> + Send + Sync + 'static) -> Function {
    Box::new(move |arguments| Ok(Some(code(arguments)?.into())))
}

/// A function that may give NULL.
pub fn nullable(code: impl Fn(Arguments<'_>) -> Result<Option<Value>> + Send + Sync + 'static) -> Function {
    Box::new(code)
}
