//! Finds the options that were given and would have no effect.
//!
//! What a lake already remembers is not among them, so a scheduler can repeat the first run's command.

use super::field::Fields;
use crate::model::{Error, Result};

/// An option that was given to no effect.
pub struct Ineffective {
    /// Its long name.
    pub option: &'static str,
    /// What follows "it is for".
    purpose: &'static str,
}

impl Ineffective {
    pub fn error(&self) -> Error {
        Error::usage(format!("--{} would have no effect: it is for {}", self.option, self.purpose))
            .hint("Leave it out.")
    }
}

/// The options of a whole command.
pub trait CommandOptions: Fields + Clone {
    /// Whether a lake or a slot remembers the exclusions, so that the command line can lift those.
    const REMEMBERS_EXCLUSIONS: bool = true;

    fn find_ineffective(&self, found: &mut Findings<'_>);

    fn ineffective(&self) -> Vec<Ineffective> {
        let mut found = Findings { options: self, list: Vec::new() };
        self.find_ineffective(&mut found);
        found.list
    }

    fn refuse_ineffective(&self) -> Result<()> {
        self.ineffective().first().map_or(Ok(()), |first| Err(first.error()))
    }
}

/// Collects the ineffective options of one command.
pub struct Findings<'a> {
    options: &'a dyn Fields,
    list: Vec<Ineffective>,
}

impl Findings<'_> {
    /// `is_ineffective` is asked only if one of the options is given, since it may take a request to a bucket.
    pub fn check(
        &mut self,
        options: &[&'static str],
        purpose: &'static str,
        is_ineffective: impl Fn() -> bool,
    ) {
        debug_assert!(options.iter().all(|option| self.options.field(option).is_some()), "{options:?}");
        let given: Vec<_> = options.iter().filter(|option| self.options.is_given(option)).collect();
        if !given.is_empty() && is_ineffective() {
            self.list.extend(given.into_iter().map(|&option| Ineffective { option, purpose }));
        }
    }
}
