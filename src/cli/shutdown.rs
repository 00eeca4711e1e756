//! Bounds how long a follower takes to end after a signal.

use std::time::Duration;

use crate::model::Stop;

/// Ending at any moment loses nothing, so following that a signal has not ended in time is not waited for.
pub fn end_soon_after(stop: Stop, status: i32, last_words: &'static str) {
    std::thread::spawn(move || {
        while !stop.requested() {
            std::thread::sleep(Duration::from_millis(400));
        }
        std::thread::sleep(Duration::from_millis(4200));
        tracing::warn!("{last_words}");
        std::process::exit(status);
    });
}
