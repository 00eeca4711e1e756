//! Turns the nodes of a stored tree into an [`Expression`], or says what in them only a server can compute.

use std::collections::HashMap;
use std::fmt::Display;

use super::collation::Collation;
use super::evaluate::{Expression, Items, Term};
use super::function::{Function, Signature, total};
use super::node::{Node, damaged};
use super::value::{BOOL, BPCHAR, TEXT, VARCHAR, Value};
use super::{arrays, conversion};
use crate::model::{Error, Result};
use crate::physical::rows::tuple::Shape;
use crate::physical::rows::varlena::{NoToast, Unpacker};
use crate::types::disk::Encoding;

/// What a database's catalog says of the oids in a tree.
pub struct Builtins {
    /// The names of PostgreSQL's own functions, and the signs of its operators.
    pub functions: HashMap<u32, String>,
    pub operators: HashMap<u32, String>,
    pub collations: HashMap<u32, Collation>,
    pub encoding: Encoding,
}

struct Compiler<'a> {
    builtins: &'a Builtins,
    inputs: Vec<(usize, u32)>,
}

/// A term, and the oid of its type.
type Typed = (Term, u32);

fn unknown(what: impl Display) -> Error {
    Error::refused(format!("it is a virtual generated column, and only a server can compute {what} in it"))
}

/// A field that holds the oid of a type.
fn type_in(node: &Node, field: &str) -> Result<u32> {
    node.get(field).map(|oid| if oid == VARCHAR { TEXT } else { oid })
}

fn not(term: Term) -> Term {
    Term::Call(total(|args| Ok(!args.flag(0)?)), vec![term])
}

fn pair(terms: Vec<Term>) -> Result<Box<[Term; 2]>> {
    terms.try_into().map_err(|_| damaged())
}

impl Builtins {
    /// `tree` is the `adbin` of a virtual column.
    pub fn compile(&self, tree: String) -> Result<Expression> {
        let mut compiler = Compiler { builtins: self, inputs: Vec::new() };
        let (root, type_oid) = compiler.typed(&Node::parse(&tree)?)?;
        Ok(Expression { tree, root, type_oid, inputs: compiler.inputs })
    }
}

impl Compiler<'_> {
    fn typed(&mut self, node: &Node) -> Result<Typed> {
        Ok(match node.tag() {
            "CONST" => constant(node)?,
            "VAR" => self.column(node)?,
            "COLLATEEXPR" => self.typed(node.field("arg")?)?,
            "RELABELTYPE" | "COERCEVIAIO" => self.cast(node)?,
            "FUNCEXPR" => {
                let name =
                    self.builtins.functions.get(&node.get("funcid")?).map_or("a function", String::as_str);
                let result = type_in(node, "funcresulttype")?;
                let (function, terms) = self.call(node, name, node.list("args")?, result)?;
                (Term::Call(function, terms), result)
            }
            "OPEXPR" | "NULLIFEXPR" | "DISTINCTEXPR" => {
                let result = type_in(node, "opresulttype")?;
                let (function, terms) = self.call(node, &self.operator(node)?, node.list("args")?, result)?;
                let term = match node.tag() {
                    "OPEXPR" => Term::Call(function, terms),
                    "NULLIFEXPR" => Term::NullIf { equals: function, pair: pair(terms)? },
                    _ => Term::IsDistinct { equals: function, pair: pair(terms)? },
                };
                (term, result)
            }
            "SUBSCRIPTINGREF" if node.list("reflowerindexpr")?.is_empty() => {
                let result = type_in(node, "refrestype")?;
                let arguments = [node.field("refexpr")?].into_iter().chain(node.list("refupperindexpr")?);
                let (function, terms) = self.call(node, arrays::SUBSCRIPT, arguments, result)?;
                (Term::Call(function, terms), result)
            }
            "SCALARARRAYOPEXPR" => (self.quantified(node)?, BOOL),
            "BOOLEXPR" | "NULLTEST" | "BOOLEANTEST" => (self.logic(node)?, BOOL),
            "CASEEXPR" => (self.case(node)?, type_in(node, "casetype")?),
            "CASETESTEXPR" => (Term::Subject, type_in(node, "typeId")?),
            "COALESCEEXPR" => {
                (Term::Coalesce(self.terms(node.list("args")?)?), type_in(node, "coalescetype")?)
            }
            "MINMAXEXPR" => {
                let result = type_in(node, "minmaxtype")?;
                let sign = if node.get::<u8>("op")? == 0 { ">" } else { "<" };
                let beats = self.resolve(node, sign, &[result; 2], BOOL, None)?;
                (Term::Extreme { beats, terms: self.terms(node.list("args")?)? }, result)
            }
            other => return Err(unknown(format!("the {other}"))),
        })
    }

    fn term(&mut self, node: &Node) -> Result<Term> {
        self.typed(node).map(|(term, _)| term)
    }

    fn terms(&mut self, nodes: &[Node]) -> Result<Vec<Term>> {
        nodes.iter().map(|node| self.term(node)).collect()
    }

    fn column(&mut self, node: &Node) -> Result<Typed> {
        let place =
            usize::try_from(node.get::<i32>("varattno")?).ok().and_then(|number| number.checked_sub(1));
        let input = (place.ok_or_else(|| unknown("the system column"))?, type_in(node, "vartype")?);
        let at = self.inputs.iter().position(|known| *known == input).unwrap_or_else(|| {
            self.inputs.push(input);
            self.inputs.len() - 1
        });
        Ok((Term::Input(at), input.1))
    }

    /// A cast that calls no function of its own.
    fn cast(&mut self, node: &Node) -> Result<Typed> {
        let (term, from) = self.typed(node.field("arg")?)?;
        let to = type_in(node, "resulttype")?;
        let term = match node.tag() {
            "COERCEVIAIO" => conversion::find(from, to).map(|function| Term::Call(function, vec![term])),
            _ => (from == to || (from, to) == (TEXT, BPCHAR)).then_some(term),
        };
        Ok((term.ok_or_else(|| unknown("a cast"))?, to))
    }

    fn operator(&self, node: &Node) -> Result<String> {
        self.builtins.operators.get(&node.get("opno")?).cloned().ok_or_else(|| unknown("an operator"))
    }

    fn call<'n>(
        &mut self,
        node: &Node,
        name: &str,
        arguments: impl IntoIterator<Item = &'n Node>,
        result: u32,
    ) -> Result<(Function, Vec<Term>)> {
        let (terms, inputs): (Vec<Term>, Vec<u32>) =
            arguments.into_iter().map(|argument| self.typed(argument)).collect::<Result<_>>()?;
        let first = if let Some(Term::Constant(value)) = terms.first() { value.as_ref() } else { None };
        Ok((self.resolve(node, name, &inputs, result, first)?, terms))
    }

    fn resolve(
        &self,
        node: &Node,
        name: &str,
        inputs: &[u32],
        result: u32,
        first: Option<&Value>,
    ) -> Result<Function> {
        let Builtins { collations, encoding, .. } = self.builtins;
        let collation = node.get("inputcollid").ok().and_then(|oid| collations.get(&oid).copied());
        let signature = Signature {
            name,
            inputs,
            result,
            first,
            collation: collation.unwrap_or_default(),
            encoding: *encoding,
        };
        signature.resolve().ok_or_else(|| {
            let in_c = Signature { collation: Collation::new(b'c', "C", "C", "", true), ..signature };
            let why = if in_c.resolve().is_some() { " under the collation" } else { "" };
            unknown(format!("{name}{why}"))
        })
    }

    fn quantified(&mut self, node: &Node) -> Result<Term> {
        let [left, right] = node.list("args")? else { return Err(damaged()) };
        let (left, left_type) = self.typed(left)?;
        let (items, item_type) = self.items(right)?;
        let holds = self.resolve(node, &self.operator(node)?, &[left_type, item_type], BOOL, None)?;
        Ok(Term::Quantified { ends_at: node.get("useOr")?, holds, left: left.into(), items })
    }

    /// Also returns the items' type.
    fn items(&mut self, node: &Node) -> Result<(Items, u32)> {
        let element_type = |array| arrays::element_type(array).ok_or_else(|| unknown("the array"));
        match node.tag() {
            "ARRAYEXPR" if !node.get::<bool>("multidims")? => {
                Ok((Items::Listed(self.terms(node.list("elements")?)?), type_in(node, "element_typeid")?))
            }
            // `IN` casts a list of `varchar` to `text[]`, which changes no element.
            "ARRAYCOERCEEXPR" if matches!(self.term(node.field("elemexpr")?)?, Term::Subject) => {
                Ok((self.items(node.field("arg")?)?.0, element_type(node.get("resulttype")?)?))
            }
            _ => {
                let (array, array_type) = self.typed(node)?;
                let element_type = element_type(array_type)?;
                Ok((Items::Array { array: array.into(), element_type }, element_type))
            }
        }
    }

    fn logic(&mut self, node: &Node) -> Result<Term> {
        if node.tag() == "BOOLEXPR" {
            let terms = self.terms(node.list("args")?)?;
            let operator: String = node.get("boolop")?;
            let junction = Term::Junction { ends_at: operator == "or", terms };
            return Ok(if operator == "not" { not(junction) } else { junction });
        }
        let term = self.term(node.field("arg")?)?;
        let or_false = |term| Term::Coalesce(vec![term, Term::Constant(Some(false.into()))]);
        // Each test is followed by its negation.
        let number: u8 = node.get("nulltesttype").or_else(|_| node.get("booltesttype"))?;
        let test = match (node.tag(), number / 2) {
            ("NULLTEST", _) if node.get::<bool>("argisrow")? => return Err(unknown("IS NULL of a row")),
            ("BOOLEANTEST", 0) => or_false(term),
            ("BOOLEANTEST", 1) => or_false(not(term)),
            _ => Term::IsNull(term.into()),
        };
        Ok(if number % 2 == 1 { not(test) } else { test })
    }

    fn case(&mut self, node: &Node) -> Result<Term> {
        let subject = Some(node.field("arg")?).filter(|subject| !subject.tag().is_empty());
        let subject = subject.map(|subject| self.term(subject).map(Box::new)).transpose()?;
        let branch = |when: &Node| Ok([self.term(when.field("expr")?)?, self.term(when.field("result")?)?]);
        let branches = node.list("args")?.iter().map(branch).collect::<Result<_>>()?;
        Ok(Term::Case { subject, branches, otherwise: self.term(node.field("defresult")?)?.into() })
    }
}

fn constant(node: &Node) -> Result<Typed> {
    let type_oid = type_in(node, "consttype")?;
    let Node::Datum(datum) = node.field("constvalue")? else { return Ok((Term::Constant(None), type_oid)) };
    let shape = Shape::new(node.get("constlen")?, b'c').ok_or_else(|| unknown("a constant"))?;
    let value = Value::read(
        type_oid,
        Unpacker::default().payload(shape, shape.next_datum(datum, &mut 0)?, &NoToast)?,
    )?;
    Ok((Term::Constant(Some(value)), type_oid))
}
