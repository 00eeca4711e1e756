//! One typed struct of options for each command. Flags, a settings file, Rust and Python all fill the same struct.
//!
//! - `sync`, `export`, `changes`, `verify`, `subscription`, `admin` and `archive` have the commands' structs.
//! - `shared`, `output` and `logging` have the groups that several commands flatten into theirs.
//! - `values` and `choices` parse the values.
//! - `field` sets an option by its name, which the `settings_file` and the libraries do.
//! - `ineffective` finds the options that would do nothing.
//! - `sync_request` turns a sync's options into what the engine takes.

mod admin;
mod archive;
mod changes;
mod choices;
mod export;
mod field;
mod ineffective;
mod logging;
mod output;
pub mod settings_file;
mod shared;
mod subscription;
mod sync;
mod sync_request;
mod values;
mod verify;

pub use admin::{CompactOptions, DetachOptions, ExpireOptions, LogOptions, StatusOptions};
pub use archive::{ArchiveOptions, RestoreOptions, WalOptions};
pub use changes::ChangesOptions;
pub use choices::LogFormat;
pub use export::ExportOptions;
pub use field::Fields;
pub use ineffective::CommandOptions;
pub use logging::LoggingOptions;
pub use output::OutputOptions;
pub use settings_file::SettingsFile;
pub use shared::{default_jobs, endpoint};
pub use subscription::CheckOptions;
pub use sync::SyncOptions;
pub use sync_request::AnySync;
pub use values::{Interval, Size};
pub use verify::VerifyOptions;
