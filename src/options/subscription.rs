//! What is to be read from a server through a slot, and the options of `check`, which asks only about that.

use clap::Args;

use super::field::fields;
use super::ineffective::{CommandOptions, Findings};
use super::shared::{Columns, Report, Server, Tables};
use crate::schema::{KeylessRule, Plugin, SlotName};
use crate::source::server::SubscriptionChoices;

/// The slot, tables and columns of a lake.
#[derive(Args, Clone, Default)]
pub struct SubscriptionOptions {
    #[command(flatten)]
    pub tables: Tables,
    /// The name of the slot to create [default: pg_arrow_ and a random suffix]
    #[arg(long, value_name = "NAME")]
    pub slot: Option<SlotName>,
    #[command(flatten)]
    pub decoding: DecodingOptions,
    #[command(flatten)]
    pub columns: Columns,
}

fields!(SubscriptionOptions { options: [slot], groups: [tables, decoding, columns] });

impl SubscriptionOptions {
    pub fn choices(&self) -> SubscriptionChoices {
        self.decoding.choices(self.slot.as_ref(), &self.tables, &self.columns)
    }
}

/// How a slot's changes are published and decoded.
#[derive(Args, Clone, Default)]
pub struct DecodingOptions {
    /// Read through this existing publication, which is never altered
    #[arg(long, value_name = "NAME")]
    pub publication: Option<String>,
    /// What decodes a new slot [default: pgoutput]
    #[arg(long)]
    pub plugin: Option<Plugin>,
    /// For tables with no replica identity: compare them with the source, skip them, set it to full, or append their inserts [default: compare for a new lake, skip for a slot]
    #[arg(long, value_name = "[TABLE=]compare|skip|full|append")]
    pub keyless: Vec<KeylessRule>,
}

fields!(DecodingOptions { options: [publication, plugin, keyless] });

impl DecodingOptions {
    pub(super) fn choices(
        &self,
        slot: Option<&SlotName>,
        tables: &Tables,
        columns: &Columns,
    ) -> SubscriptionChoices {
        SubscriptionChoices {
            selection: tables.selection(),
            slot: slot.cloned(),
            publication: self.publication.clone(),
            plugin: self.plugin,
            keyless: self.keyless.clone(),
            exclude_columns: Some(columns.exclude_column.clone()),
            casts: columns.casts(),
        }
    }
}

/// The options of `check`.
#[derive(Args, Clone, Default)]
pub struct CheckOptions {
    #[command(flatten)]
    pub server: Server,
    #[command(flatten)]
    pub subscription: SubscriptionOptions,
    #[command(flatten)]
    pub report: Report,
}

fields!(CheckOptions { options: [], groups: [server, subscription, report] });

impl CommandOptions for CheckOptions {
    fn find_ineffective(&self, _: &mut Findings<'_>) {}
}
