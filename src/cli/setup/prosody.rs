//! Prosody's own view of its configuration, through `prosodyctl`. The files are programs, so nothing else can tell.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde::Deserialize;
use tempfile::TempDir;

use super::changes::Change;
use super::lua;
use crate::base::{files, text};
use crate::cli::{Failure, packaging};

const SURVEY: [(&str, &str); 2] = [
    ("mod_roomkey_survey.lua", include_str!("mod_roomkey_survey.lua")),
    ("survey_of_stock.lib.lua", include_str!("survey_of_stock.lib.lua")),
];

pub(super) struct Prosody {
    /// The main configuration file.
    pub(super) file: PathBuf,
    /// Whether that is the one that `prosodyctl` takes by itself.
    pub(super) is_usual: bool,
    workshop: TempDir,
}

#[derive(Deserialize)]
pub(super) struct Survey {
    /// Every file that was read, under the name by which it was.
    files: Vec<PathBuf>,
    /// The `plugin_paths` in force.
    pub(super) folders: Vec<Folder>,
    pub(super) hosts: Vec<Host>,
    pub(super) base_domain: Option<String>,
    /// A token module that comes ahead of all of `plugin_paths`.
    pub(super) overriding: Option<String>,
    /// The operator's own versions of Jitsi's token modules.
    pub(super) patched: Vec<String>,
    /// What Jitsi's token modules would not load without.
    pub(super) stock_lacks: Option<String>,
    /// As TOML; none on a site without tokens.
    pub(super) realms: Option<String>,
    #[serde(default)]
    pub(super) variants: Vec<Variant>,
    /// Variables that are not set here, and for which no value could be tried.
    #[serde(default)]
    pub(super) untried: Vec<String>,
    pub(super) export_error: Option<String>,
}

/// The realms with a value for a variable that the files read, and that is not set here.
#[derive(Deserialize)]
pub(super) struct Variant {
    pub(super) variable: String,
    pub(super) realms: String,
}

#[derive(Deserialize)]
pub(super) struct Folder {
    pub(super) path: String,
    pub(super) is_shim: bool,
    pub(super) has_auth_token: bool,
}

#[derive(Deserialize)]
pub(super) struct Host {
    pub(super) name: String,
    pub(super) authentication: String,
    pub(super) realm: String,
    /// It takes tokens, and Prosody has no `app_id`, or no secret or key, for it.
    pub(super) lacks_keys: bool,
    pub(super) roomkey_url: Option<String>,
    pub(super) roomkey_api_token: Option<String>,
}

impl Prosody {
    pub(super) fn is_installed() -> bool {
        std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default())
            .any(|folder| folder.join("prosodyctl").exists())
    }

    pub(super) fn find(named: Option<&Path>) -> Result<Self, Failure> {
        let (file, is_usual) = match named {
            Some(file) => {
                (file.into(), usual_file().is_ok_and(|usual| usual.canonicalize().ok() == file.canonicalize().ok()))
            }
            None => (usual_file()?, true),
        };
        let file = fs::File::open(&file).and_then(|_| std::path::absolute(&file)).map_err(|error| {
            Failure::Usage(format!(
                "cannot read Prosody's configuration {}: {error}{}",
                file.display(),
                super::sudo_hint(&error)
            ))
        })?;
        let workshop = prepare_workshop(&file)
            .map_err(|error| Failure::Trouble(format!("cannot write to a temporary folder: {error}")))?;
        Ok(Self { file, is_usual, workshop })
    }

    /// What Prosody makes of its files as they are.
    pub(super) fn survey(&self) -> Result<Survey, Failure> {
        self.run_survey(&BTreeMap::new())
    }

    /// What it would make of them with `drafts` in place. `earlier` tells under which names it reads them.
    pub(super) fn survey_drafts(&self, earlier: &Survey, drafts: &[Change]) -> Result<Survey, Failure> {
        let draft = |name: &PathBuf| {
            let path = name.canonicalize().ok()?;
            Some((name.clone(), hex::encode(&drafts.iter().find(|draft| draft.path == path)?.after)))
        };
        self.run_survey(&earlier.files.iter().filter_map(draft).collect())
    }

    /// Has Prosody, with its real files and as its own user, load the shim.
    pub(super) fn load_shim(&self) -> Result<(), Failure> {
        let mut command = Command::new("prosodyctl");
        run(command.arg("--config").arg(&self.file).args(["mod_roomkey", "config"]), b"").map(drop).map_err(|_| {
            Failure::Trouble(
                "Prosody cannot load the shim: see that its user may read that folder and all above it".into(),
            )
        })
    }

    fn run_survey(&self, drafts: &BTreeMap<PathBuf, String>) -> Result<Survey, Failure> {
        let mut command = Command::new("prosodyctl");
        command
            .arg("--config")
            .arg(self.workshop.path().join("wrapper.cfg.lua"))
            .arg("mod_roomkey_survey")
            .arg(&self.file);
        let printed = run(&mut command, &serde_json::to_vec(drafts).unwrap_or_default())?;
        let line = printed.split(|byte| *byte == b'\n').find_map(|line| line.strip_prefix(b"roomkey-survey "));
        serde_json::from_slice(line.unwrap_or_default()).map_err(|_| {
            Failure::Usage("cannot follow Prosody's configuration: its token options and plugin_paths must be text in UTF-8, and Prosody 0.12 or newer".into())
        })
    }
}

impl Survey {
    /// Each file once, under its real path, ready to be edited.
    pub(super) fn open_files(&self) -> Result<Vec<Change>, Failure> {
        let mut changes: Vec<Change> = Vec::new();
        for path in self.files.iter().filter_map(|name| name.canonicalize().ok()) {
            if changes.iter().all(|change| change.path != path) {
                changes.push(Change::open(path)?);
            }
        }
        Ok(changes)
    }

    /// The shim that logins go through, if they do.
    pub(super) fn shim_in_force(&self) -> Option<&Folder> {
        self.folders.iter().find(|folder| folder.has_auth_token).filter(|folder| folder.is_shim)
    }
}

fn usual_file() -> Result<PathBuf, Failure> {
    if let Some(file) = std::env::var_os("PROSODY_CONFIG") {
        return Ok(file.into());
    }
    let about = run(Command::new("prosodyctl").arg("about"), b"")?;
    let about = String::from_utf8_lossy(&about);
    let folder = about.lines().find_map(|line| line.strip_prefix("Config directory:"));
    let unknown =
        || Failure::Usage("prosodyctl does not say where its configuration is: give --prosody-config FILE".into());
    Ok(Path::new(folder.ok_or_else(unknown)?.trim()).join("prosody.cfg.lua"))
}

/// A copy of the shim, the survey's module, and a configuration that is the site's but for loading those.
fn prepare_workshop(main_file: &Path) -> io::Result<TempDir> {
    // prosodyctl leaves root for Prosody's user, to whom root's own TMPDIR may be closed.
    let parent = if rustix::process::geteuid().is_root() { "/tmp".into() } else { std::env::temp_dir() };
    let workshop = tempfile::Builder::new()
        .prefix("roomkey-setup-")
        .permissions(fs::Permissions::from_mode(0o755))
        .tempdir_in(parent)?;
    packaging::copy_shim(workshop.path())?;
    SURVEY.iter().try_for_each(|(name, source)| fs::write(workshop.path().join(name), source))?;
    let [folder, file, own] =
        [files::folder_of(main_file), main_file, workshop.path()].map(|path| lua::quote(&path.to_string_lossy()));
    let wrapper = format!(
        "local lua = Lua or _G\nlua.prosody.paths.config, lua.CFG_CONFIGDIR = {folder}, {folder}\nInclude({file})\nplugin_paths = {{ {own} }}\n"
    );
    fs::write(workshop.path().join("wrapper.cfg.lua"), wrapper).map(|()| workshop)
}

fn run(command: &mut Command, input: &[u8]) -> Result<Vec<u8>, Failure> {
    let unusable = |error| Failure::Usage(format!("cannot run prosodyctl, which must be on the PATH: {error}"));
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().map_err(unusable)?;
    let mut stdin = child.stdin.take().expect("it is piped");
    let output = std::thread::scope(|scope| {
        // One that fails early reads none of it, and says why by itself.
        scope.spawn(move || stdin.write_all(input));
        child.wait_with_output()
    });
    let output = output.map_err(unusable)?;
    if output.status.success() {
        return Ok(output.stdout);
    }
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    let is_news = |line: &&str| line.contains(char::is_alphanumeric) && !line.contains("wrapper.cfg.lua");
    // After this word Lua quotes the file, and so perhaps a secret.
    let tidy = |line: &str| text::one_line(&line.split(" near ").next().unwrap_or_default().replace('\t', " "));
    let lines: Vec<String> = printed.lines().filter(is_news).map(tidy).collect();
    let hint = if rustix::process::geteuid().is_root() { "" } else { "; it may take sudo" };
    Err(Failure::Usage(format!("prosodyctl cannot use Prosody's configuration{hint}:\n  {}", lines.join("\n  "))))
}
