//! The edits of Prosody's files that bring the shim in, and those that take it out.

use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;

use super::changes::Change;
use super::lua;
use super::prosody::{Host, Prosody, Survey};
use super::shim::{PACKAGE_FOLDER, USUAL_FOLDER, is_same_folder};
use crate::base::text::{Secret, line_at};
use crate::cli::{Failure, tell};
use crate::config::Config;

const USUAL_URL: &str = "http://127.0.0.1:8017";

/// What Prosody must end up with.
pub(super) struct Goal {
    pub(super) folder: String,
    realms: Vec<String>,
    address: SocketAddr,
    api_token: Option<Secret>,
}

impl Goal {
    pub(super) fn new(folder: String, realms: Vec<String>, config: &Config) -> Self {
        Self { folder, realms, address: config.server.local_address(), api_token: config.api_token.clone() }
    }

    pub(super) fn check(&self, survey: &Survey) -> Result<(), Failure> {
        if !self.is_first(survey) {
            return Err(Failure::Trouble(format!("Prosody does not read {} first in plugin_paths", self.folder)));
        }
        match self.lacks(survey).first() {
            Some((host, option, ..)) => {
                Err(Failure::Trouble(format!("Prosody does not take the new {option} for {}", host.name)))
            }
            None => Ok(()),
        }
    }

    pub(super) fn is_asked_by(&self, survey: &Survey) -> bool {
        let mut hosts = survey.hosts.iter().filter(|host| self.realms.contains(&host.realm));
        hosts.any(|host| self.leads_here(host.roomkey_url.as_deref().unwrap_or(USUAL_URL)))
    }

    /// An address that the operator has set may lead here through a proxy.
    pub(super) fn lost_options(&self, survey: &Survey) -> Vec<String> {
        let lost = self.lacks(survey).into_iter().filter(|(_, option, _, is_set)| *option != "roomkey_url" || !is_set);
        lost.map(|(host, option, ..)| {
            format!("{} lacks this daemon's {option}, so token logins fail once Prosody reloads", host.name)
        })
        .collect()
    }

    pub(super) fn is_first(&self, survey: &Survey) -> bool {
        survey.folders.first().is_some_and(|first| is_same_folder(&first.path, &self.folder))
    }

    /// The shim's options that a host has wrong, each with the right value and whether it is set at all.
    fn lacks<'a>(&self, survey: &'a Survey) -> Vec<(&'a Host, &'static str, String, bool)> {
        let mut hosts: Vec<&Host> = survey.hosts.iter().filter(|host| self.realms.contains(&host.realm)).collect();
        hosts.sort_by_key(|host| &host.name);
        let mut lacking = Vec::new();
        for host in hosts {
            if !self.leads_here(host.roomkey_url.as_deref().unwrap_or(USUAL_URL)) {
                lacking.push((host, "roomkey_url", format!("http://{}", self.address), host.roomkey_url.is_some()));
            }
            let held = host.roomkey_api_token.as_deref();
            if let Some(token) = self.api_token.as_ref().filter(|token| !token.is(held.unwrap_or_default())) {
                lacking.push((host, "roomkey_api_token", token.expose().into(), held.is_some()));
            }
        }
        lacking
    }

    fn leads_here(&self, url: &str) -> bool {
        let url = url::Url::parse(url).ok().filter(|url| url.scheme() == "http" && url.path() == "/");
        url.and_then(|url| url.socket_addrs(|| None).ok()).is_some_and(|addresses| addresses.contains(&self.address))
    }
}

pub(super) fn plan(prosody: &Prosody, survey: &Survey, goal: &Goal) -> Result<Vec<Change>, Failure> {
    let mut files = survey.open_files()?;
    let mut holder = match list_in_force(prosody, survey, &files)? {
        Some((index, _)) if goal.is_first(survey) => index,
        Some((index, at)) => {
            let (file, entry) = (&mut files[index], lua::quote(&goal.folder));
            lua::put_first(&mut file.after, at, &entry);
            file.notes.push(format!("line {}: {entry} comes first in plugin_paths", line_at(&file.after, at)));
            index
        }
        None if goal.is_first(survey) => 0,
        None if survey.folders.is_empty() => {
            let statement = format!("plugin_paths = {{ {} }}", lua::quote(&goal.folder));
            lua::add_first_line(&mut files[0].after, &statement);
            files[0].notes.push(format!("adds {statement}"));
            0
        }
        None => return Err(not_a_plain_list(&files, &goal.folder)),
    };
    if !goal.lacks(survey).is_empty() {
        // What an earlier run added is out of date, and the operator's own values tell where the new lines must stand.
        for file in &mut files {
            lua::remove_added_lines(&mut file.after, |line| !line.starts_with(b"plugin_paths"));
        }
        let bare = prosody.survey_drafts(survey, &files)?;
        let mut added = Vec::new();
        for (host, option, value, is_set) in goal.lacks(&bare) {
            let scope = if is_set { format!("VirtualHost {}; ", lua::quote(&host.name)) } else { String::new() };
            let statement = format!("{scope}{option} = {}", lua::quote(&value));
            if added.contains(&statement) {
                continue;
            }
            holder = if is_set { 0 } else { holder };
            let file = &mut files[holder];
            (if is_set { lua::add_last_line } else { lua::add_first_line })(&mut file.after, &statement);
            let is_secret = option == "roomkey_api_token";
            file.notes.push(format!(
                "adds {}",
                if is_secret { format!("{scope}{option} = {}", super::MASK) } else { statement.clone() }
            ));
            if is_secret && file.path.metadata().is_ok_and(|metadata| metadata.mode() & 0o004 != 0) {
                tell(format!("warning: the mode of {} lets every user read the API token", file.path.display()));
            }
            added.push(statement);
        }
        for file in files.iter_mut().filter(|file| file.is_needed() && file.notes.is_empty()) {
            file.notes.push("takes out the options that setup added earlier".into());
        }
    }
    goal.check(&prosody.survey_drafts(survey, &files)?)?;
    Ok(files)
}

/// Also takes out a shim that was put in by hand.
pub(super) fn plan_undo(prosody: &Prosody, survey: &Survey, named: Option<&str>) -> Result<Vec<Change>, Failure> {
    let mut files = survey.open_files()?;
    let in_force = survey.folders.iter().filter(|folder| folder.is_shim).map(|folder| folder.path.as_str());
    let known: Vec<&str> = in_force.chain(named).chain([PACKAGE_FOLDER, USUAL_FOLDER]).collect();
    for file in &mut files {
        let count = lua::remove_added_lines(&mut file.after, |_| true);
        file.notes.extend((count > 0).then(|| format!("takes out the {count} line(s) that setup added")));
        for folder in &known {
            take_out(file, folder, lua::opens_a_list);
        }
    }
    let mut result = prosody.survey_drafts(survey, &files)?;
    while let Some(shim) = result.shim_in_force() {
        if !files.iter_mut().any(|file| take_out(file, &shim.path, |_, _| true)) {
            return Err(Failure::Usage(format!(
                "plugin_paths gets {} in a way that setup cannot edit: take it out by hand",
                shim.path
            )));
        }
        result = prosody.survey_drafts(survey, &files)?;
    }
    Ok(files)
}

fn take_out(file: &mut Change, folder: &str, is_meant: impl Fn(&[u8], usize) -> bool) -> bool {
    let entries: Vec<_> =
        lua::entries(&file.after, folder).into_iter().filter(|entry| is_meant(&file.after, entry.start)).collect();
    for entry in entries.iter().rev() {
        file.notes.push(format!("takes {} out of plugin_paths", lua::quote(folder)));
        file.after.drain(entry.clone());
    }
    !entries.is_empty()
}

/// The file and the offset of the list that Prosody's starts with: each candidate gets a marker, and one comes out first.
fn list_in_force(prosody: &Prosody, survey: &Survey, files: &[Change]) -> Result<Option<(usize, usize)>, Failure> {
    let (mut drafts, mut candidates) = (files.to_vec(), Vec::new());
    for (index, draft) in drafts.iter_mut().enumerate() {
        for at in lua::lists(&draft.after).into_iter().rev() {
            // Long brackets do no harm inside a comment or another string.
            lua::put_first(&mut draft.after, at, &format!("[=====[candidate {}]=====]", candidates.len()));
            candidates.push((index, at));
        }
    }
    let marked = prosody.survey_drafts(survey, &drafts)?;
    let number = marked.folders.first().and_then(|first| first.path.strip_prefix("candidate ")?.parse::<usize>().ok());
    Ok(number.and_then(|number| candidates.get(number).copied()))
}

fn not_a_plain_list(files: &[Change], folder: &str) -> Failure {
    let places = files.iter().flat_map(|file| {
        lua::mentions(&file.after).into_iter().map(|line| format!("{}, line {line}", file.path.display()))
    });
    Failure::Usage(format!(
        "the plugin_paths in force is computed, not written as a list in braces (see {}). Put {} first in it by hand, and run setup again",
        places.collect::<Vec<_>>().join("; "),
        lua::quote(folder)
    ))
}
