//! TODO

mod first_run;
mod opening;
mod predecessor;
mod settings;
mod signature;

pub use first_run::clean_up;
pub use opening::{GapStays, Opened, Opening, is_overtaken, state_dir_text};
pub use settings::layout;
pub use signature::sign_on_host;
