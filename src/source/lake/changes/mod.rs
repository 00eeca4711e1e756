//! A lake's changes, between two points or as they happen.
//!
//! - `range`: the changes between two points.
//! - `follow`: one stretch after another, from the lake's commits and then from its journal.
//! - `stretch`: reads the changes of some tables between two positions into the batcher. Both use it.
//! - `log`: what `--net` reads of a table.

mod follow;
mod log;
mod range;
mod stretch;

use crate::lake::Lake;
use crate::model::{Control, Result};
use crate::source::Source;
use crate::source::changes::{ChangeDestination, ChangeOptions, StreamOrigin};

pub fn stream(
    source: &Source,
    lake: Lake,
    options: &ChangeOptions,
    destination: &mut dyn ChangeDestination,
    control: &Control,
) -> Result<()> {
    let options = &options.resumed_at(destination.resume_point()?.position);
    if options.follow {
        return follow::stream(lake, source.state_dir.as_deref(), options, destination, control);
    }
    let lake = source.reaching(lake, [options.start(), options.end()], &options.selection, &control.stop)?;
    range::stream(&lake, options, destination, control)
}

fn origin(lake: &Lake) -> StreamOrigin {
    StreamOrigin::Stored { identity: format!("the lake {}", lake.state.metadata.id) }
}
