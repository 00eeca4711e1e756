//! Reads the contents of the server's messages: rows, column descriptions, notices and errors.

use std::collections::HashSet;
use std::str::FromStr;

use crate::model::{Cursor, Error, ErrorKind, Result};

/// Past this many waiting notices, only the first warning of each SQLSTATE is kept.
const NOTICES_KEPT: usize = 100;

/// One row of a result, as text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row(Vec<Option<String>>);

impl Row {
    pub(super) fn parse(body: &[u8]) -> Result<Self> {
        Self::parse_with(body, |bytes| {
            String::from_utf8(bytes.to_vec()).map_err(|_| Error::malformed("a value is not valid UTF-8"))
        })
    }

    /// Physical replication sends paths and files in no particular encoding.
    pub(super) fn parse_loosely(body: &[u8]) -> Result<Self> {
        Self::parse_with(body, |bytes| Ok(String::from_utf8_lossy(bytes).into_owned()))
    }

    fn parse_with(body: &[u8], text: fn(&[u8]) -> Result<String>) -> Result<Self> {
        let mut body = Cursor::new(body);
        let values = (0..body.u16()?).map(|_| body.value()?.map(text).transpose()).collect::<Result<_>>()?;
        body.end()?;
        Ok(Self(values))
    }

    pub fn get<T: FromStr>(&self, index: usize) -> Result<T> {
        self.optional(index)?.ok_or_else(|| bad_column(index, "is NULL"))
    }

    pub fn optional<T: FromStr>(&self, index: usize) -> Result<Option<T>> {
        let value = self.0.get(index).ok_or_else(|| bad_column(index, "is missing"))?;
        let parse = |text: &str| {
            let wanted = std::any::type_name::<T>();
            text.parse()
                .map_err(|_| bad_column(index, &format!("holds \"{text:.80}\", which is no {wanted}")))
        };
        value.as_deref().map(parse).transpose()
    }

    /// NULL reads as JSON's `null`.
    pub fn json<T: serde::de::DeserializeOwned>(&self, index: usize) -> Result<T> {
        serde_json::from_str(self.optional::<String>(index)?.as_deref().unwrap_or("null")).map_err(|error| {
            Error::malformed(format!("the server's answer is not the expected JSON: {error}"))
                .caused_by(error)
        })
    }

    pub fn flag(&self, index: usize) -> Result<bool> {
        match self.get(index)? {
            't' => Ok(true),
            'f' => Ok(false),
            _ => Err(bad_column(index, "is not a boolean")),
        }
    }
}

fn bad_column(index: usize, problem: &str) -> Error {
    Error::malformed(format!("column {} of the server's answer {problem}", index + 1))
}

/// One column of a RowDescription.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct ResultColumn {
    pub name: String,
    /// Zero unless the column comes straight from a table.
    pub table_oid: u32,
    pub attnum: i16,
    pub type_oid: u32,
    pub typmod: i32,
}

impl ResultColumn {
    pub(super) fn parse_all(body: &[u8]) -> Result<Vec<Self>> {
        let mut body = Cursor::new(body);
        let mut columns = Vec::new();
        for _ in 0..body.u16()? {
            let name = body.text()?.to_owned();
            let table_oid = body.u32()?;
            let attnum = body.u16()?.cast_signed();
            let type_oid = body.u32()?;
            let _size = body.u16()?;
            let typmod = body.i32()?;
            let _format = body.u16()?;
            columns.push(Self { name, table_oid, attnum, type_oid, typmod });
        }
        body.end()?;
        Ok(columns)
    }
}

/// A notice, a warning or an error from the server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notice {
    /// In English, whatever the server's language: `WARNING`, `NOTICE` and so on.
    pub severity: String,
    pub sqlstate: String,
    pub message: String,
}

/// The notices that nobody has taken yet.
#[derive(Default)]
pub struct Notices {
    waiting: Vec<Notice>,
    warned: HashSet<String>,
    /// They are part of a stream, whose reader takes them as it goes.
    pub keeps_all: bool,
}

impl Notices {
    pub fn add(&mut self, report: Report) {
        let notice = report.notice;
        let first_warning = notice.severity == "WARNING" && self.warned.insert(notice.sqlstate.clone());
        if self.keeps_all || first_warning || self.waiting.len() < NOTICES_KEPT {
            self.waiting.push(notice);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn drain(&mut self) -> Vec<Notice> {
        self.warned.clear();
        std::mem::take(&mut self.waiting)
    }
}

/// An ErrorResponse or a NoticeResponse.
pub struct Report {
    pub notice: Notice,
    hints: Vec<String>,
}

impl Report {
    pub fn parse(body: &[u8]) -> Result<Self> {
        let fields = body.strip_suffix(b"\0\0").ok_or_else(|| Error::malformed("it ends early"))?;
        // Before the login is done, the text is in the server's encoding.
        let field = |code: u8| {
            let text = fields.split(|&byte| byte == 0).find_map(|field| field.strip_prefix(&[code]))?;
            Some(String::from_utf8_lossy(text).into_owned())
        };
        let notice = Notice {
            severity: field(b'V').or_else(|| field(b'S')).unwrap_or_default(),
            sqlstate: field(b'C').unwrap_or_default(),
            message: field(b'M').unwrap_or_else(|| "the server gave no reason".to_owned()),
        };
        Ok(Self { notice, hints: [b'D', b'H'].into_iter().filter_map(field).collect() })
    }

    /// Whether the server closes the connection after this.
    pub fn is_fatal(&self) -> bool {
        matches!(self.notice.severity.as_str(), "FATAL" | "PANIC")
    }

    pub fn into_error(self, kind: ErrorKind) -> Error {
        let error = Error::new(kind, self.notice.message).with_sqlstate(self.notice.sqlstate);
        self.hints.into_iter().fold(error, Error::hint)
    }
}

/// Reads one message with `parse`, and names it if that fails.
pub fn read<'a, T>(tag: u8, body: &'a [u8], parse: impl FnOnce(&'a [u8]) -> Result<T>) -> Result<T> {
    parse(body).map_err(|error| {
        error.context(format_args!("the server sent a malformed message '{}'", tag.escape_ascii()))
    })
}

pub fn unexpected(tag: u8) -> Error {
    Error::malformed(format!("the server sent an unexpected message '{}'", tag.escape_ascii()))
}
