//! A file that goes to disk while it is being written, so that making it durable leaves little to wait for.

use std::fs::File;
use std::io::{self, Write};
use std::thread::JoinHandle;

const STRIDE_BYTES: usize = 8 << 20;

/// A file that is synced in the background every few megabytes.
pub struct EagerFile {
    file: File,
    /// Not for a pipe or a device.
    durable: bool,
    unsynced: usize,
    syncing: Option<JoinHandle<io::Result<()>>>,
}

impl EagerFile {
    pub fn new(file: File, durable: bool) -> Self {
        Self { file, durable, unsynced: 0, syncing: None }
    }

    pub fn sync(&mut self) -> io::Result<()> {
        self.join()?;
        if self.durable { self.file.sync_all() } else { Ok(()) }
    }

    /// A failed sync is reported only once, so its error must not be dropped.
    fn join(&mut self) -> io::Result<()> {
        self.syncing
            .take()
            .map_or(Ok(()), |thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    }
}

impl Write for EagerFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.durable
            && self.unsynced >= STRIDE_BYTES
            && self.syncing.as_ref().is_none_or(JoinHandle::is_finished)
        {
            self.join()?;
            let file = self.file.try_clone()?;
            self.syncing = Some(std::thread::Builder::new().spawn(move || file.sync_data())?);
            self.unsynced = 0;
        }
        self.file.write(bytes).inspect(|written| self.unsynced += written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
