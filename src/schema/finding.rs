//! A problem with a table, a setting or a role, and the way out.

use schemars::JsonSchema;
use serde::Serialize;

use crate::model::Error;

/// A problem with a table, a setting or a role, and the way out.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct Finding {
    /// The table, setting or role that has the problem.
    pub subject: String,
    pub problem: String,
    /// The way out, in words.
    pub advice: String,
    /// The statement that solves the problem, if there is one.
    pub sql: Option<String>,
}

impl Finding {
    pub fn new(subject: impl ToString, problem: impl Into<String>, advice: impl Into<String>) -> Self {
        Self { subject: subject.to_string(), problem: problem.into(), advice: advice.into(), sql: None }
    }

    pub fn with_sql(self, sql: impl Into<String>) -> Self {
        Self { sql: Some(sql.into()), ..self }
    }

    /// The advice, followed by its statement.
    pub fn way_out(&self) -> String {
        self.sql.as_ref().map_or_else(|| self.advice.clone(), |sql| format!("{} {sql}", self.advice))
    }

    /// The refusal "cannot `verb` SUBJECT: PROBLEM", with the way out as its hint.
    pub fn error(&self, verb: &str) -> Error {
        Error::refused(format!("cannot {verb} {}: {}", self.subject, self.problem)).hint(self.way_out())
    }
}
