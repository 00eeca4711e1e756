//! Reaches the fields of an options struct by name, as a settings file and the libraries do.

use crate::model::{Error, Result};
use crate::postgres::redact;

/// What an option's text is parsed into.
pub trait Value: Sized {
    fn parse(text: &str) -> Result<Self>;
}

/// How many values an option takes.
#[derive(Clone, Copy, PartialEq)]
pub enum Arity {
    Flag,
    One,
    Many,
}

/// One option: a `bool`, an `Option` or a `Vec`. A default is never stored, so that it is known what was given.
pub trait Field {
    fn arity(&self) -> Arity;
    fn is_given(&self) -> bool;
    fn clear(&mut self);
    /// Sets a flag, replaces a single value, or appends to a list.
    fn add(&mut self, text: &str) -> Result<()>;
    /// Moves the last item of a list to its front.
    fn rotate(&mut self) {}
}

impl Field for bool {
    fn arity(&self) -> Arity {
        Arity::Flag
    }

    fn is_given(&self) -> bool {
        *self
    }

    fn clear(&mut self) {
        *self = false;
    }

    fn add(&mut self, _: &str) -> Result<()> {
        *self = true;
        Ok(())
    }
}

impl<T: Value> Field for Option<T> {
    fn arity(&self) -> Arity {
        Arity::One
    }

    fn is_given(&self) -> bool {
        self.is_some()
    }

    fn clear(&mut self) {
        *self = None;
    }

    fn add(&mut self, text: &str) -> Result<()> {
        *self = Some(T::parse(text)?);
        Ok(())
    }
}

impl<T: Value> Field for Vec<T> {
    fn arity(&self) -> Arity {
        Arity::Many
    }

    fn is_given(&self) -> bool {
        !self.is_empty()
    }

    fn clear(&mut self) {
        Vec::clear(self);
    }

    fn add(&mut self, text: &str) -> Result<()> {
        self.push(T::parse(text)?);
        Ok(())
    }

    fn rotate(&mut self) {
        let moved = self.len().min(1);
        self.rotate_right(moved);
    }
}

/// A struct of options. A name is the long option's, with `-` or `_` between its words. [`fields!`] implements it.
pub trait Fields {
    fn names(&self) -> Vec<&'static str>;
    fn field(&self, name: &str) -> Option<&dyn Field>;
    fn field_mut(&mut self, name: &str) -> Option<&mut dyn Field>;

    fn is_given(&self, name: &str) -> bool {
        self.field(name).is_some_and(Field::is_given)
    }

    /// Sets an option as the command line would. A flag takes no `text`.
    fn set(&mut self, name: &str, text: Option<&str>) -> Result<()> {
        let name = name.trim_start_matches('-');
        let known = self.names();
        let field = self.field_mut(name).ok_or_else(|| unknown("option", name, &known))?;
        match (field.arity(), text) {
            (Arity::Flag, Some(_)) => Err(Error::usage(format!("{name} takes no value"))),
            (Arity::One | Arity::Many, None) => Err(Error::usage(format!("{name} needs a value"))),
            (_, text) => {
                let text = text.unwrap_or_default();
                field.add(text).map_err(|error| invalid(name, text, error))
            }
        }
    }
}

pub fn is_same_name(one: &str, other: &str) -> bool {
    let words = |name| str::split(name, ['-', '_']);
    words(one).eq(words(other))
}

pub fn invalid(name: &str, text: &str, cause: Error) -> Error {
    cause
        .with_kind(crate::model::ErrorKind::Usage)
        .context(format!("invalid value '{}' for {name}", redact(text)))
}

/// The error for a name that is none of the `known` ones, with the nearest of those.
pub fn unknown(noun: &str, name: &str, known: &[impl AsRef<str>]) -> Error {
    let known: Vec<String> = known.iter().map(|known| known.as_ref().replace('_', "-")).collect();
    let typed = name.replace('_', "-").to_lowercase();
    let similarity = |known: &&String| strsim::jaro_winkler(&typed, known);
    let nearest = known.iter().max_by(|a, b| similarity(a).total_cmp(&similarity(b)));
    let dashes = if noun == "option" { "--" } else { "" };
    let hint = match nearest.filter(|nearest| similarity(nearest) > 0.75) {
        Some(nearest) => format!("Did you mean {dashes}{nearest}?"),
        None => format!("The {noun}s are: {}.", known.join(", ")),
    };
    Error::usage(format!("there is no {noun} {dashes}{name}")).hint(hint)
}

/// Lists a struct's `options`, the `groups` that it flattens, and its `other` fields, such as positional arguments.
/// It does not compile if a field is left out.
macro_rules! fields {
    ($type:ident { options: [$($option:ident),*] $(, groups: [$($group:ident),*])? $(, other: [$($other:ident),*])? $(,)? }) => {
        impl $crate::options::Fields for $type {
            fn names(&self) -> Vec<&'static str> {
                let Self { $($option: _,)* $($($group: _,)*)? $($($other: _,)*)? } = self;
                [vec![$(stringify!($option)),*] $($(, self.$group.names())*)?].concat()
            }

            fn field(&self, name: &str) -> Option<&dyn $crate::options::field::Field> {
                $(if $crate::options::field::is_same_name(name, stringify!($option)) {
                    return Some(&self.$option);
                })*
                None $($(.or_else(|| self.$group.field(name)))*)?
            }

            fn field_mut(&mut self, name: &str) -> Option<&mut dyn $crate::options::field::Field> {
                $(if $crate::options::field::is_same_name(name, stringify!($option)) {
                    return Some(&mut self.$option);
                })*
                None $($(.or_else(|| self.$group.field_mut(name)))*)?
            }
        }
    };
}

pub(super) use fields;
