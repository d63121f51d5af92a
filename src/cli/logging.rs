//! The daemon's log, on standard error.

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Registry, fmt, reload};

pub(super) struct Log(reload::Handle<Targets, Registry>);

impl Log {
    pub(super) fn start(level: LevelFilter, json: bool) -> Self {
        let (filter, handle) = reload::Layer::new(own_events(level));
        let registry = tracing_subscriber::registry().with(filter);
        if json {
            registry
                .with(fmt::layer().json().flatten_event(true).with_target(false).with_writer(std::io::stderr))
                .init();
        } else {
            registry.with(fmt::layer().with_target(false).with_writer(std::io::stderr)).init();
        }
        Self(handle)
    }

    pub(super) fn set_level(&self, level: LevelFilter) {
        // This fails only when the log is gone, as the process ends.
        let _ = self.0.reload(own_events(level));
    }
}

/// The libraries' own events stay out at every level: they may hold headers, URLs and queries.
fn own_events(level: LevelFilter) -> Targets {
    Targets::new().with_target("roomkey", level)
}
