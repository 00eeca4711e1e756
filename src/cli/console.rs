//! Shows progress on standard error: as a bar on a terminal, and elsewhere as lines of the log.

use std::fmt::Write as _;
use std::io::IsTerminal;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use indicatif::{DecimalBytes, HumanCount, HumanDuration, ProgressBar, ProgressDrawTarget, ProgressStyle};

use super::logging;
use crate::model::{Phase, Progress};
use crate::options::{LogFormat, LoggingOptions};

const REDRAW: Duration = Duration::from_millis(200);
const PLAIN_EVERY: Duration = Duration::from_secs(5);

/// Shows progress until it is dropped.
pub struct Console {
    running: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl Console {
    /// Also starts the log, which shares standard error with the bar.
    pub fn start(progress: &Progress, options: &LoggingOptions) -> Self {
        let format = options.log_format.unwrap_or_default();
        let bar = ProgressBar::hidden();
        logging::start(options, bar.clone());
        let (alive, ended) = mpsc::channel();
        let mut display = Display {
            bar,
            terminal: std::io::stderr().is_terminal() && format == LogFormat::Text,
            shown: Weak::new(),
            since: Instant::now(),
            lines: 0,
        };
        let progress = progress.clone();
        let watch = move || {
            while ended.recv_timeout(REDRAW) == Err(RecvTimeoutError::Timeout) {
                display.update(progress.current());
            }
            display.update(None);
        };
        Self { running: (!options.quiet).then(|| (alive, std::thread::spawn(watch))) }
    }
}

impl Drop for Console {
    fn drop(&mut self) {
        if let Some((alive, thread)) = self.running.take() {
            drop(alive);
            let _ = thread.join();
        }
    }
}

/// The bar or the lines, and the phase that they show.
struct Display {
    bar: ProgressBar,
    terminal: bool,
    shown: Weak<Phase>,
    since: Instant,
    lines: u32,
}

impl Display {
    fn update(&mut self, phase: Option<Arc<Phase>>) {
        let Some(phase) = phase else {
            self.bar.finish_and_clear();
            return self.bar.set_draw_target(ProgressDrawTarget::hidden());
        };
        if !self.shown.ptr_eq(&Arc::downgrade(&phase)) {
            self.shown = Arc::downgrade(&phase);
            self.since = Instant::now() - REDRAW;
            self.lines = 0;
            if self.terminal {
                let template = if phase.total > 0 {
                    "{prefix} {bar:16} {wide_msg}"
                } else {
                    "{prefix} {spinner} {wide_msg}"
                };
                self.bar.set_style(
                    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()),
                );
                self.bar.set_prefix(phase.label.clone());
                self.bar.set_length(phase.earlier + phase.total);
                self.bar.reset();
                self.bar.set_draw_target(ProgressDrawTarget::stderr());
            }
        }
        let elapsed = self.since.elapsed();
        let done = phase.done();
        let rate = |amount: u64| (amount as f64 / elapsed.as_secs_f64()) as u64;
        let mut text = match phase.in_bytes {
            true => format!("{}, {}/s", DecimalBytes(done), DecimalBytes(rate(done))),
            false => format!("{} rows, {} rows/s", HumanCount(phase.rows()), HumanCount(rate(phase.rows()))),
        };
        if done * 100 > phase.total {
            let left = Duration::try_from_secs_f64(
                elapsed.as_secs_f64() * (phase.total - done) as f64 / done as f64,
            )
            .unwrap_or(Duration::MAX);
            let percent = (phase.earlier + done) * 100 / (phase.earlier + phase.total);
            let _ = write!(text, ", {percent}%, {} left", HumanDuration(left));
        }
        if self.terminal {
            self.bar.set_position(phase.earlier + done);
            self.bar.set_message(text);
        } else if elapsed >= PLAIN_EVERY * (self.lines + 1) {
            self.lines += 1;
            tracing::info!("{}: {text}", phase.label);
        }
    }
}
