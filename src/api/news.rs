//! Hears the library's warnings and notes, for a program that has no subscriber of its own.

use serde_json::{Map, Value};
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Metadata, span};

/// Calls `hear` with each event's level, message and other fields, for as long as the process lives.
pub fn listen(least: Level, hear: impl Fn(Level, String, Map<String, Value>) + Send + Sync + 'static) {
    // It fails only if there is a subscriber already.
    let _ = tracing::subscriber::set_global_default(Listener { least, hear });
}

struct Listener<F> {
    least: Level,
    hear: F,
}

#[derive(Default)]
struct Fields {
    message: String,
    others: Map<String, Value>,
}

impl Visit for Fields {
    fn record_u64(&mut self, field: &Field, value: u64) {
        self.others.insert(field.name().into(), value.into());
    }

    fn record_debug(&mut self, field: &Field, value: &dyn std::fmt::Debug) {
        match field.name() {
            "message" => self.message = format!("{value:?}"),
            other => drop(self.others.insert(other.into(), format!("{value:?}").into())),
        }
    }
}

impl<F: Fn(Level, String, Map<String, Value>) + 'static> tracing::Subscriber for Listener<F> {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        // The libraries' own news is not for our users.
        metadata.is_event()
            && metadata.target().starts_with(env!("CARGO_CRATE_NAME"))
            && *metadata.level() <= self.least
    }

    fn event(&self, event: &Event<'_>) {
        let mut fields = Fields::default();
        event.record(&mut fields);
        (self.hear)(*event.metadata().level(), fields.message, fields.others);
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}
