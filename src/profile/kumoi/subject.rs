//! What a call is about, found once from all the ways in which a request can say it.
//!
//! Many routers ignore the case of a route's own words, so names do here. Ids keep theirs.

use std::borrow::Cow;

use super::request::Parameters;

/// The names under which a path, its parameters or a `p_check` speak of a channel, and of a vote.
const CHANNEL: &[&str] = &["ch", "channel", "channels"];
const VOTE: &[&str] = &["vote", "votes"];

/// A request that names two channels is about both, since the server might act on either.
pub(super) struct Subject<'a> {
    pub(super) channels: Vec<Cow<'a, str>>,
    pub(super) votes: Vec<Cow<'a, str>>,
    others: Parameters<'a>,
}

impl<'a> Subject<'a> {
    /// `supplied` is by lower-case name.
    pub(super) fn find(
        channel: Option<&'a str>,
        vote: Option<&'a str>,
        mut supplied: Parameters<'a>,
        path: &[Cow<'a, str>],
    ) -> Self {
        let mut in_path = Parameters::new();
        for pair in path.windows(2) {
            in_path.entry(pair[0].to_ascii_lowercase().into()).or_default().push(pair[1].clone());
        }
        let mut gather = |named: Option<&'a str>, names: &[&str]| {
            let found = names.iter().flat_map(|name| [supplied.remove(*name), in_path.remove(*name)]);
            named.map(Cow::from).into_iter().chain(found.flatten().flatten()).collect()
        };
        let (channels, votes) = (gather(channel, CHANNEL), gather(vote, VOTE));
        // For any other name the segments are only a guess, which the caller's own values replace.
        in_path.extend(supplied.into_iter().filter(|(_, values)| !values.is_empty()));
        Self { channels, votes, others: in_path }
    }

    /// Every value that the request gives a path parameter.
    pub(super) fn parameter(&self, name: &str) -> &[Cow<'a, str>] {
        match name.to_ascii_lowercase().as_str() {
            name if CHANNEL.contains(&name) => &self.channels,
            name if VOTE.contains(&name) => &self.votes,
            name => self.others.get(name).map_or(&[], Vec::as_slice),
        }
    }
}
