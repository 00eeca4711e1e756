//! What is to be read from a server through a slot, and the options of `check`, which asks only about that.

use clap::Args;

use super::field::fields;
use super::ineffective::{CommandOptions, Findings};
use super::shared::{Columns, Report, Server, Tables};
use crate::schema::{KeylessRule, Plugin, SlotName};
use crate::source::server::SubscriptionChoices;

#[derive(Args, Clone, Default)]
pub struct SubscriptionOptions {
    #[command(flatten)]
    pub tables: Tables,
    /// The name of the slot to create [default: pg_arrow_ and a random suffix]
    #[arg(long, value_name = "NAME")]
    pub slot: Option<SlotName>,
    /// Read through this existing publication, which is never altered
    #[arg(long, value_name = "NAME")]
    pub publication: Option<String>,
    /// What decodes a new slot [default: pgoutput]
    #[arg(long)]
    pub plugin: Option<Plugin>,
    /// For tables with no replica identity: skip them, set it to full, or append their inserts [default: skip]
    #[arg(long, value_name = "[TABLE=]skip|full|append")]
    pub keyless: Vec<KeylessRule>,
    #[command(flatten)]
    pub columns: Columns,
}

fields!(SubscriptionOptions { options: [slot, publication, plugin, keyless], groups: [tables, columns] });

impl SubscriptionOptions {
    pub fn choices(&self) -> SubscriptionChoices {
        SubscriptionChoices {
            selection: self.tables.selection(),
            slot: self.slot.clone(),
            publication: self.publication.clone(),
            plugin: self.plugin,
            keyless: self.keyless.clone(),
            exclude_columns: Some(self.columns.exclude_column.clone()),
            casts: self.columns.casts(),
        }
    }
}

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
