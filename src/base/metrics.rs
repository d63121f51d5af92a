//! The Prometheus metrics. Label values come from the configuration and the list of codes, never from a request.

use std::sync::LazyLock;

use prometheus_client::encoding::{EncodeLabelValue, LabelValueEncoder};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

const LATENCY_BUCKETS: [f64; 8] = [0.0001, 0.00025, 0.001, 0.005, 0.025, 0.25, 1.0, 5.0];

pub(crate) static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

type Labels<const N: usize> = [(&'static str, Label); N];

pub(crate) struct Metrics {
    registry: Registry,
    pub(crate) verdicts: Family<Labels<2>, Counter>,
    pub(crate) latency: Histogram,
    pub(crate) sign_ins: Family<Labels<2>, Counter>,
    pub(crate) key_fetches: Family<Labels<2>, Counter>,
    pub(crate) stale_keys: Family<Labels<1>, Gauge>,
    pub(crate) hosted_keys: Gauge,
    pub(crate) revocations: Gauge,
    pub(crate) store_up: Gauge,
    pub(crate) store_current: Gauge,
    pub(crate) store_repairs: Family<Labels<1>, Counter>,
    pub(crate) clock_ok: Gauge,
    pub(crate) connections: Gauge,
    pub(crate) config_ok: Gauge,
}

/// A label value, escaped: the library writes text as it comes.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Label(String);

impl From<&str> for Label {
    fn from(text: &str) -> Self {
        Self(text.replace(['\\', '"', '\n'], "_"))
    }
}

impl EncodeLabelValue for Label {
    fn encode(&self, encoder: &mut LabelValueEncoder<'_>) -> std::fmt::Result {
        self.0.encode(encoder)
    }
}

impl Metrics {
    fn new() -> Self {
        fn add<M: prometheus_client::registry::Metric + Clone>(
            to: &mut Registry,
            name: &str,
            help: &str,
            metric: M,
        ) -> M {
            to.register(name, help, metric.clone());
            metric
        }
        let mut registry = Registry::with_prefix("roomkey");
        let to = &mut registry;
        Self {
            verdicts: add(to, "verdicts", "Verdicts by realm and code", Family::default()),
            latency: add(to, "verdict_duration_seconds", "Time to reach a verdict", Histogram::new(LATENCY_BUCKETS)),
            sign_ins: add(to, "sign_ins", "Steps of sign-in by realm and outcome", Family::default()),
            key_fetches: add(to, "key_fetches", "Key fetches by source and outcome", Family::default()),
            stale_keys: add(to, "stale_keys", "Keys in use whose last refresh failed", Family::default()),
            hosted_keys: add(to, "hosted_keys", "Keys served from the key folder", Gauge::default()),
            revocations: add(to, "revocations", "Revocations held in memory", Gauge::default()),
            store_up: add(to, "store_up", "Whether the store can be read and written", Gauge::default()),
            store_current: add(
                to,
                "store_current",
                "Whether the node knows that it holds every revocation",
                Gauge::default(),
            ),
            store_repairs: add(
                to,
                "store_repairs",
                "Entries put back where they were lost or missed",
                Family::default(),
            ),
            clock_ok: add(
                to,
                "clock_ok",
                "Whether the clock has kept pace with the time that has passed",
                Gauge::default(),
            ),
            connections: add(to, "connections", "Open HTTP connections", Gauge::default()),
            config_ok: add(to, "config_ok", "Whether the last load of the configuration worked", Gauge::default()),
            registry,
        }
    }

    pub(crate) fn verdict_counter(&self, realm: &str, code: &str) -> Counter {
        self.verdicts.get_or_create_owned(&[("realm", realm.into()), ("code", code.into())])
    }

    pub(crate) fn render(&self) -> String {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry).expect("writing to a string works");
        text
    }
}
