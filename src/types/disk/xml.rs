//! Prints a stored `xml`, which is its text as it was given.

/// PostgreSQL drops the declared encoding, and then a declaration that says nothing, with the newline after
/// it.
pub fn print(stored: &[u8], out: &mut Vec<u8>) {
    let body = match declaration(stored) {
        Some((version, standalone, body)) if version != b"1.0" || standalone.is_some() => {
            out.extend([b"<?xml version=\"", version, b"\""].concat());
            if let Some(standalone) = standalone {
                out.extend([b" standalone=\"", standalone, b"\""].concat());
            }
            out.extend_from_slice(b"?>");
            return out.extend_from_slice(body);
        }
        Some((.., body)) => body,
        None => stored,
    };
    out.extend_from_slice(body.strip_prefix(b"\n").unwrap_or(body));
}

/// The version, `standalone`, and what follows.
type Declaration<'a> = (&'a [u8], Option<&'a [u8]>, &'a [u8]);

fn declaration(text: &[u8]) -> Option<Declaration<'_>> {
    let mut rest =
        text.strip_prefix(b"<?xml").filter(|rest| rest.first().is_some_and(u8::is_ascii_whitespace))?;
    let version = attribute(&mut rest, b"version")?;
    attribute(&mut rest, b"encoding");
    let standalone = attribute(&mut rest, b"standalone");
    Some((version, standalone, rest.trim_ascii_start().strip_prefix(b"?>")?))
}

/// Passes the attribute, if it comes next.
fn attribute<'a>(rest: &mut &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    let quoted = rest.trim_ascii_start().strip_prefix(name)?.trim_ascii_start().strip_prefix(b"=")?;
    let (quote, after) = quoted.trim_ascii_start().split_first()?;
    let length = after.iter().position(|byte| byte == quote)?;
    *rest = &after[length + 1..];
    Some(&after[..length])
}
