//! A comment that another program has set on a table or a column, in Delta, in Iceberg or in a catalog.
//!
//! It is shown in place of the source's comment until that changes. Only a fingerprint of the source's comment is
//! stored with it, so the text cannot outlive an exclusion of its column.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash64;

/// Another program's comment, and the source's comment that it overrides.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ForeignComment {
    /// Null if the program has removed the comment.
    pub text: Option<String>,
    /// The fingerprint of the source's comment at that time. Null if the source had none.
    pub replaces: Option<String>,
}

/// Tells whether a text has changed, without keeping the text.
pub fn fingerprint(text: &str) -> String {
    format!("{:016x}", XxHash64::oneshot(0, text.as_bytes()))
}

impl ForeignComment {
    /// The comment that was `found` in a table, unless it is the one that the lake has written.
    pub fn detect(found: Option<&str>, written: Option<&str>) -> Option<Self> {
        (found != written)
            .then(|| Self { text: found.map(str::to_owned), replaces: written.map(fingerprint) })
    }

    /// Whether the source's comment is still the one that this overrides.
    pub fn overrides(&self, source: Option<&str>) -> bool {
        self.replaces == source.map(fingerprint)
    }

    /// The comment that readers are to see.
    pub fn choose<'a>(foreign: Option<&'a Self>, source: Option<&'a str>) -> Option<&'a str> {
        foreign.filter(|foreign| foreign.overrides(source)).map_or(source, |foreign| foreign.text.as_deref())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_foreign_comment_is_shown_until_the_source_has_another() {
        let comments = [None, Some("one"), Some("two")];
        for (found, written) in
            comments.into_iter().flat_map(|found| comments.map(|written| (found, written)))
        {
            let foreign = ForeignComment::detect(found, written);
            for source in comments {
                let expected = if source == written { found } else { source };
                assert_eq!(ForeignComment::choose(foreign.as_ref(), source), expected);
            }
        }
    }

    #[test]
    fn the_text_of_the_source_is_not_stored() {
        let foreign = ForeignComment::detect(Some("theirs"), Some("secret"));
        assert!(!serde_json::to_string(&foreign).unwrap().contains("secret"));
    }
}
