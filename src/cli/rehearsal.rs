//! Whether the daemon could start with a configuration. Root reads everything, so only the daemon's own view counts.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use rustix::fs::Access;
use rustix::process::{Gid, Uid, geteuid};

use super::control::{self, Order};
use crate::config::{Config, Source};

/// Asks the daemon, which knows its sandbox too. If none runs, root takes on the user who owns the state.
pub(super) async fn as_the_daemon(source: &Source, config: &Config) -> Result<(), String> {
    let reports = control::ask(source, Order::Rehearse).await.unwrap_or_default();
    if !reports.is_empty() {
        return reports.into_iter().find_map(|report| report.error).map_or(Ok(()), Err);
    }
    let Some((user, group)) = owner_of(&config.server.state_dir).filter(|_| geteuid().is_root()) else {
        return rehearse(source);
    };
    let (source, groups) = (source.clone(), groups_of(&user.to_string()).unwrap_or(vec![Gid::from_raw(group)]));
    // On Linux each thread has a user of its own, so this ends with the thread.
    let thread = std::thread::spawn(move || {
        let uid = Uid::from_raw(user);
        rustix::thread::set_thread_groups(&groups)
            .and_then(|()| rustix::thread::set_thread_res_gid(groups[0], groups[0], groups[0]))
            .and_then(|()| rustix::thread::set_thread_res_uid(uid, uid, uid))
            .map_err(|error| format!("cannot look with the rights of user {user}: {error}"))?;
        rehearse(&source)
    });
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Reads, with this thread's rights, what a start reads.
pub(super) fn rehearse(source: &Source) -> Result<(), String> {
    let reads_all = || {
        let config = source.load().map_err(|error| error.0)?;
        check_keys(&config.keys_dir, 1)?;
        let state_dir = std::path::absolute(&config.server.state_dir).map_err(|error| error.to_string())?;
        let nearest = state_dir.ancestors().find(|folder| folder.try_exists().unwrap_or(true)).unwrap_or(&state_dir);
        check(nearest, "write to", Access::WRITE_OK | Access::EXEC_OK)?;
        check(&state_dir.join("roomkey.db"), "write to", Access::READ_OK | Access::WRITE_OK)?;
        match config.admin_token {
            Some(_) => Ok(()),
            None => check(&config.server.admin_token_path(), "read", Access::READ_OK),
        }
    };
    reads_all().map_err(|why| format!("as user {}: {why}", name_of(geteuid().as_raw())))
}

/// The user and group of the nearest folder, from `path` upwards, that is not root's.
pub(super) fn owner_of(path: &Path) -> Option<(u32, u32)> {
    let path = std::path::absolute(path).ok()?;
    let folders = path.ancestors().filter_map(|folder| folder.metadata().ok());
    folders.map(|folder| (folder.uid(), folder.gid())).find(|(user, _)| *user != 0)
}

pub(super) fn name_of(user: u32) -> String {
    identify(&user.to_string(), "-un").unwrap_or_else(|| user.to_string())
}

/// The main group comes first.
pub(super) fn groups_of(user: &str) -> Option<Vec<Gid>> {
    identify(user, "-G")?.split(' ').map(|group| group.parse().ok().map(Gid::from_raw)).collect()
}

fn identify(user: &str, flag: &str) -> Option<String> {
    let output = Command::new("id").args([flag, user]).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().into())
}

fn check_keys(folder: &Path, depth: u8) -> Result<(), String> {
    check(folder, "read", Access::READ_OK | Access::EXEC_OK)?;
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let (path, name) = (entry.path(), entry.file_name());
        if path.extension().is_some_and(|extension| extension == "pem") {
            check(&path, "read", Access::READ_OK)?;
        } else if depth > 0 && path.is_dir() && !name.as_encoded_bytes().starts_with(b".") && name != "lost+found" {
            check_keys(&path, depth - 1)?;
        }
    }
    Ok(())
}

fn check(path: &Path, verb: &str, access: Access) -> Result<(), String> {
    match rustix::fs::access(path, access).map_err(io::Error::from) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(format!("cannot {verb} {}: {error}", path.display())),
        _ => Ok(()),
    }
}
