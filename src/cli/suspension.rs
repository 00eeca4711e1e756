//! Makes Ctrl-Z wait until no table of the server is locked.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use signal_hook::consts::{SIGCONT, SIGTSTP};
use signal_hook::iterator::Signals;
use signal_hook::{flag, low_level};

use crate::postgres;

pub fn handle_ctrl_z() -> io::Result<()> {
    // A process that is told to go on before it has stopped must not stop.
    let is_continued = Arc::new(AtomicBool::new(false));
    flag::register(SIGCONT, Arc::clone(&is_continued))?;
    let mut signals = Signals::new([SIGTSTP])?;
    let handle = move || {
        for signal in signals.forever() {
            is_continued.store(false, SeqCst);
            postgres::between_statements(|| {
                if !is_continued.load(SeqCst) {
                    let _ = low_level::emulate_default_handler(signal);
                }
            });
        }
    };
    std::thread::Builder::new().spawn(handle).map(drop)
}
