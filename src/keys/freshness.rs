//! How long an HTTP answer stays fresh, by RFC 9111, section 4.2.

use reqwest::header::{AGE, CACHE_CONTROL, DATE, EXPIRES, HeaderMap, HeaderName};

const DEFAULT_SECONDS: i64 = 300;
const LEAST_SECONDS: i64 = 30;
const MOST_SECONDS: i64 = 86_400;

/// The seconds that are left, after those that the answer has spent in caches on the way.
pub(super) fn seconds_left(headers: &HeaderMap) -> i64 {
    let age = first(headers, AGE).and_then(|list| delta_seconds(list.split(',').next()?));
    max_age(headers).or_else(|| until_expires(headers)).unwrap_or(DEFAULT_SECONDS) - age.unwrap_or(0)
}

pub(super) fn refresh_seconds(setting: Option<i64>, left: Option<i64>) -> i64 {
    setting.unwrap_or_else(|| left.unwrap_or(DEFAULT_SECONDS).clamp(LEAST_SECONDS, MOST_SECONDS))
}

fn max_age(headers: &HeaderMap) -> Option<i64> {
    let lists = headers.get_all(CACHE_CONTROL).iter().filter_map(|value| value.to_str().ok());
    let ages = lists.flat_map(|list| list.split(',')).filter_map(|directive| {
        match directive.trim().to_ascii_lowercase().as_str() {
            "no-cache" | "no-store" => Some(0),
            other => Some(delta_seconds(other.strip_prefix("max-age=")?.trim_matches('"')).unwrap_or(0)),
        }
    });
    ages.min()
}

/// By the server's own clock, since ours may be wrong. An `Expires` that is no date, such as 0, has passed.
fn until_expires(headers: &HeaderMap) -> Option<i64> {
    let Ok(expires) = httpdate::parse_http_date(first(headers, EXPIRES)?) else { return Some(0) };
    let date = httpdate::parse_http_date(first(headers, DATE)?).ok()?;
    Some(expires.duration_since(date).map_or(0, |left| left.as_secs() as i64))
}

fn first(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

/// Digits alone. Too many of them mean a very long time.
fn delta_seconds(text: &str) -> Option<i64> {
    let text = text.trim();
    let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| text.parse().unwrap_or(i32::MAX).into())
}
