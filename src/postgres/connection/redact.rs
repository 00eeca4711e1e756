//! Hides passwords in text that is about to be shown.

use std::ops::Range;

const SECRET_WORDS: [&str; 6] = ["password", "passwd", "pwd", "secret", "token", "scram_"];

/// Hides whatever may be a password in a command-line argument. The argument need not be well formed, so
/// this errs towards hiding too much.
pub fn redact(text: &str) -> String {
    let tail = secret_value(text).unwrap_or(text.len());
    let ending = if tail < text.len() { "***" } else { "" };
    match user_info_password(text) {
        Some(hidden) if hidden.end < tail => {
            format!("{}***{}{ending}", &text[..hidden.start], &text[hidden.end..tail])
        }
        Some(hidden) => format!("{}***", &text[..hidden.start.min(tail)]),
        None => format!("{}{ending}", &text[..tail]),
    }
}

/// From the colon after the user's name to the last `@`.
fn user_info_password(text: &str) -> Option<Range<usize>> {
    let end = text.rfind('@')?;
    let first = text[..end].find(':')? + 1;
    let start = if text[first..].starts_with("//") { first + text[first..end].find(':')? + 1 } else { first };
    Some(start..end)
}

/// Where the first value of a secret's name starts. Nobody can tell where a badly quoted one ends.
fn secret_value(text: &str) -> Option<usize> {
    let lower = text.to_ascii_lowercase();
    let mut start = 0;
    lower.split_inclusive('=').find_map(|part| {
        start += part.len();
        let before = part.strip_suffix('=')?.trim_end();
        let name =
            before.rsplit(|letter: char| !letter.is_ascii_alphabetic() && !"_-".contains(letter)).next()?;
        SECRET_WORDS.iter().any(|word| name.contains(word)).then_some(start)
    })
}

#[cfg(test)]
mod tests {
    use super::redact;

    #[test]
    fn passwords_are_hidden_and_the_rest_is_kept() {
        for (text, shown) in [
            ("postgres://ann:p@s/s?@db:5432/shop", "postgres://ann:***@db:5432/shop"),
            ("ann:pass@db", "ann:***@db"),
            ("postgres://ann:a@db?sslpassword=b", "postgres://ann:***@db?sslpassword=***"),
            ("postgres://ann:xpassword=y@db", "postgres://ann:***"),
            ("postgres://db:1?password=a@b", "postgres://db:***"),
            ("host=é PASSWORD = 'a b' c", "host=é PASSWORD =***"),
            ("--password-command=echo x", "--password-command=***"),
            ("postgres://ann@db:5432/shop", "postgres://ann@db:5432/shop"),
            ("lake/tokens/dt=1", "lake/tokens/dt=1"),
        ] {
            assert_eq!(redact(text), shown);
        }
    }
}
