//! Finds the options that were given and would have no effect, or that the source does not take.
//!
//! What a lake already remembers is not among them, so a scheduler can repeat the first run's command.

use std::path::Path;

use super::field::Fields;
use crate::model::{Error, ErrorKind, Result, Stop};
use crate::source::{Operation, Refusal, Source};

/// The options of a whole command.
pub trait CommandOptions: Fields + Clone {
    /// Whether a lake or a slot remembers the exclusions, so that the command line can lift those.
    const REMEMBERS_EXCLUSIONS: bool = true;

    fn find_ineffective(&self, found: &mut Findings<'_>);

    /// For a command that finds some options ineffective only as it runs: all but the `typed` ones are a settings file's.
    fn note_typed(&mut self, _typed: &Self) {}

    fn ineffective(&self) -> Vec<Refusal> {
        let mut found = Findings { options: self, list: Vec::new() };
        self.find_ineffective(&mut found);
        found.list
    }

    fn refuse_ineffective(&self) -> Result<()> {
        self.ineffective().first().map_or(Ok(()), |first| Err(first.error.clone()))
    }
}

/// Collects the ineffective options of one command.
pub struct Findings<'a> {
    options: &'a dyn Fields,
    list: Vec<Refusal>,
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
            self.list.extend(given.into_iter().map(|&option| {
                let error = Error::usage(format!("--{option} would have no effect: it is for {purpose}"));
                Refusal { option, error: error.hint("Leave it out."), is_harmless: true }
            }));
        }
    }

    /// Finds the options that the source's capabilities rule out. The source is looked at only if that can matter.
    pub fn check_source(&mut self, source: impl AsRef<Path>, operation: Operation) {
        let options = self.options;
        let Some(option) = operation.restricted_options().find(|option| options.is_given(option)) else {
            return;
        };
        match Source::from(source.as_ref()).capabilities(&Stop::default()) {
            Ok(capabilities) => {
                self.list.extend(capabilities.refusals(operation, |name| options.is_given(name)))
            }
            // The command fails on the same mistake, and knows better what belongs in that place.
            Err(error) if error.kind() == ErrorKind::Usage => {}
            Err(error) => self.list.push(Refusal { option, error, is_harmless: false }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::options::{ChangesOptions, ExpireOptions, ExportOptions, SyncOptions, VerifyOptions};

    #[test]
    fn every_option_that_the_capabilities_name_exists() {
        let commands: [(Operation, &dyn Fields); 5] = [
            (Operation::Scan, &ExportOptions::default()),
            (Operation::Changes, &ChangesOptions::default()),
            (Operation::Sync, &SyncOptions::default()),
            (Operation::Compare, &VerifyOptions::default()),
            (Operation::Inspect, &ExpireOptions::default()),
        ];
        for (operation, options) in commands {
            for name in operation.restricted_options() {
                assert!(options.field(name).is_some(), "{operation:?} has no {name}");
            }
        }
    }
}
