//! TODO

mod choices;
mod preflight;
mod scan;
mod teardown;

pub use choices::{SubscriptionChoices, checked_choices, earlier, layout, selected_columns};
pub use preflight::{CheckReport, check, examine, omission, refuse_plugin};
pub use scan::{ServerExport, export_server, plan, weighed};
pub use teardown::{DetachReport, DetachRequest, detach, remove};
