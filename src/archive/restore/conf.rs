//! Reads PostgreSQL's settings files.

use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use crate::model::{Context, Error, Result};

const LONGEST: u64 = 16 << 20;

pub fn read(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let length = fs::File::open(path).and_then(|file| file.take(LONGEST + 1).read_to_end(&mut bytes));
    if length.context(|| format!("cannot read {}", path.display()))? as u64 > LONGEST {
        return Err(Error::refused(format!(
            "{} is over 16 MiB, the limit for a settings file",
            path.display()
        )));
    }
    Ok(bytes)
}

/// In the order in which PostgreSQL reads them.
pub fn settings_files(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files = fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    files.retain(|path| {
        let name = path.file_name().unwrap_or_default().as_encoded_bytes();
        name.ends_with(b".conf") && !name.starts_with(b".") && path.is_file()
    });
    files.sort();
    Ok(files)
}

/// A setting's name in lower case, and its value.
pub fn parse(line: &str) -> Option<(String, String)> {
    let line = line.trim_start();
    let (name, rest) = line.split_at(line.find(|c: char| !(c.is_alphanumeric() || "_.".contains(c)))?);
    let rest = rest.trim_start().trim_start_matches('=').trim_start();
    let value = match rest.strip_prefix('\'') {
        None => rest.chars().take_while(|&c| !c.is_whitespace() && c != '#').collect(),
        Some(quoted) => {
            let mut characters = quoted.chars().peekable();
            let next = || match characters.next()? {
                '\\' => characters.next(),
                '\'' => characters.next_if_eq(&'\''),
                other => Some(other),
            };
            std::iter::from_fn(next).fuse().collect()
        }
    };
    (!name.is_empty()).then(|| (name.to_ascii_lowercase(), value))
}
