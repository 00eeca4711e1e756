//! Writes the files of a base backup.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;

use super::destination::Destination;
use crate::archive::format::{BaseReader, Member};
use crate::model::{Context, Control, Phase, Result, run_in_order};
use crate::physical::ControlFile;

/// Neighbours share frames, so each thread takes a run of them.
const RUN_BYTES: u64 = 64 << 20;

/// These would make the server a standby, or send it to the original's tablespaces.
const LEFT_OUT: [&str; 4] = ["recovery.signal", "standby.signal", "tablespace_map", ControlFile::PATH];

/// Tablespaces must have their links by now.
pub fn unpack(base: &BaseReader, destination: &Destination, phase: &Phase, control: &Control) -> Result<()> {
    let members = base.members().iter().enumerate();
    let last: BTreeMap<&Path, usize> = members.clone().map(|(at, member)| (&*member.path, at)).collect();
    let wanted = members.filter(|(at, member)| {
        last[&*member.path] == *at && !LEFT_OUT.iter().any(|name| member.path == Path::new(name))
    });
    let mut runs: Vec<Vec<&Member>> = Vec::new();
    let mut bytes = 0;
    for (_, member) in wanted {
        match runs.last_mut() {
            _ if member.is_folder => destination.make_folder(&member.path)?,
            Some(run) if bytes < RUN_BYTES => run.push(member),
            _ => {
                runs.push(vec![member]);
                bytes = 0;
            }
        }
        bytes = bytes.saturating_add(member.size);
    }
    let stop = control.stop.child();
    run_in_order(runs.len(), control.jobs, &stop, |run| {
        let mut cursor = base.cursor();
        for member in &runs[run] {
            let mut file = destination.create(&member.path)?;
            let mut offset = 0;
            while offset < member.size {
                stop.check()?;
                let bytes = cursor.read(member, offset)?;
                file.write_all(bytes).context(|| destination.cannot_write(&member.path))?;
                phase.advance(bytes.len() as u64, 0);
                offset += bytes.len() as u64;
            }
        }
        Ok(())
    })
}
