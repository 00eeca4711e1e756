//! Checks that each pattern and rule names something at some point of a range, though not all at the same one.

use crate::model::{Error, Result};
use crate::physical::{TableOptions, Tables};
use crate::schema::{PreviousSelection, Subscription};

pub(super) struct Names<'a> {
    options: &'a TableOptions,
    place: &'a str,
    /// For each choice that has named nothing so far: all the others, which a check then skips, and the error.
    unmatched: Vec<(Subscription, Option<Error>)>,
}

impl<'a> Names<'a> {
    pub fn new(options: &'a TableOptions, place: &'a str) -> Self {
        let mut all = Subscription::without_slot(TableOptions::search_path());
        all.selection = options.selection.clone();
        all.columns = options.rules.clone();
        let mut unmatched = Vec::new();
        let mut add = |count: usize, remove: fn(&mut Subscription, usize)| {
            for at in 0..count {
                let mut others = all.clone();
                remove(&mut others, at);
                unmatched.push((others, None));
            }
        };
        add(all.selection.include.len(), |others, at| _ = others.selection.include.remove(at));
        add(all.selection.exclude.len(), |others, at| _ = others.selection.exclude.remove(at));
        add(all.columns.exclude.len(), |others, at| _ = others.columns.exclude.remove(at));
        add(all.columns.casts.len(), |others, at| _ = others.columns.casts.remove(at));
        Self { options, place, unmatched }
    }

    pub fn look_in(&mut self, tables: &Tables) {
        if self.unmatched.is_empty() || tables.check_names(self.options, None, self.place).is_ok() {
            return self.unmatched.clear();
        }
        self.unmatched.retain_mut(|(others, error)| {
            let earlier =
                PreviousSelection { synced: Some(Default::default()), ..PreviousSelection::slot(others) };
            *error = tables.check_names(self.options, Some(&earlier), self.place).err();
            error.is_some()
        });
    }

    pub fn finish(self) -> Result<()> {
        self.unmatched.into_iter().find_map(|(_, error)| error).map_or(Ok(()), Err)
    }
}
