//! Headless Chromium, which can reach loopback alone.

use std::process::Command;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use reqwest::blocking::Client;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::daemon::{http_client, send};
use super::process::{Process, free_port, is_root, shell};
use super::within;

/// A browser is slow to start on a busy machine.
const PATIENCE: Duration = Duration::from_secs(120);

/// It ends with its last tab.
#[derive(Clone)]
pub struct Browser(Arc<Driver>);

pub struct Tab {
    driver: Arc<Driver>,
    handle: Value,
}

struct Driver {
    session: String,
    http: Client,
    /// A blank tab that stays, as the driver opens new ones only from one that exists.
    first: Value,
    /// The tab that commands go to. Threads take turns with it.
    current: Mutex<Value>,
    _process: Process,
    _folder: TempDir,
}

impl Browser {
    pub fn start() -> Self {
        let (port, folder) = (free_port(), tempfile::tempdir().unwrap());
        let mut command = Command::new("chromedriver");
        let process = Process::serve(command.arg(format!("--port={port}")), folder.path().join("driver.log"), port);
        let quiet = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update \
                     --disable-sync --disable-dev-shm-usage --no-proxy-server --disable-renderer-backgrounding --window-size=1180,1280";
        let only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1";
        let flags: Vec<&str> =
            quiet.split_whitespace().chain([only_loopback]).chain(is_root().then_some("--no-sandbox")).collect();
        let options = json!({"binary": shell(folder.path(), "command -v chromium"), "args": flags});
        let wishes = json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": options, "goog:loggingPrefs": {"browser": "ALL"}}}});
        let (url, http) = (format!("http://127.0.0.1:{port}/session"), http_client());
        let answer = send(http.post(&url).timeout(PATIENCE).json(&wishes));
        let session = format!("{url}/{}", answer.body["value"]["sessionId"].as_str().expect(&answer.text));
        let first = send(http.get(format!("{session}/window"))).body["value"].take();
        Self(Arc::new(Driver {
            session,
            http,
            current: first.clone().into(),
            first,
            _process: process,
            _folder: folder,
        }))
    }

    /// Loads a page in a new tab. Tabs share their cookies.
    pub fn open(&self, url: &str) -> Tab {
        let handle = self.0.command_in(&self.0.first, "POST", "window/new", Some(json!({"type": "tab"})));
        let tab = Tab { driver: self.0.clone(), handle: handle.unwrap()["handle"].take() };
        tab.post("url", json!({"url": url}));
        tab
    }
}

impl Tab {
    /// A WebDriver command.
    pub fn post(&self, path: &str, body: Value) -> Value {
        self.command("POST", path, Some(body)).unwrap()
    }

    pub fn get(&self, path: &str) -> Value {
        self.command("GET", path, None).unwrap()
    }

    pub fn act(&self, selector: &str, action: &str, text: &str) {
        let element = self.post("element", json!({"using": "css selector", "value": selector}));
        self.post(
            &format!("element/{}/{action}", element.as_object().unwrap().values().next().unwrap().as_str().unwrap()),
            json!({"text": text}),
        );
    }

    pub fn submit(&self, form: &str, field: &str, text: &str) {
        self.act(field, "clear", "");
        self.act(field, "value", text);
        self.act(&format!("{form} button"), "click", "");
    }

    /// A promise is awaited.
    pub fn evaluate(&self, expression: &str) -> Value {
        self.try_evaluate(expression).unwrap()
    }

    /// Fails also while one page gives way to the next.
    pub fn try_evaluate(&self, expression: &str) -> Result<Value, String> {
        self.command("POST", "execute/sync", Some(json!({"script": format!("return {expression}"), "args": []})))
    }

    /// Gives the page's text, once it holds `text`.
    #[track_caller]
    pub fn wait_for(&self, text: &str) -> String {
        let mut visible = String::new();
        within(20.0, text, || {
            visible = self.try_evaluate("document.body.innerText").unwrap_or_default().as_str().unwrap_or("").into();
            visible.contains(text)
        });
        visible
    }

    fn command(&self, method: &str, path: &str, body: Option<Value>) -> Result<Value, String> {
        self.driver.command_in(&self.handle, method, path, body)
    }
}

impl Drop for Tab {
    fn drop(&mut self) {
        // Fails only if the browser has gone.
        let _ = self.command("DELETE", "window", None);
    }
}

impl Driver {
    fn command_in(&self, tab: &Value, method: &str, path: &str, body: Option<Value>) -> Result<Value, String> {
        let mut current = self.current.lock().unwrap();
        if *current != *tab {
            self.command("POST", "window", Some(json!({"handle": tab})))?;
            current.clone_from(tab);
        }
        self.command(method, path, body)
    }

    fn command(&self, method: &str, path: &str, body: Option<Value>) -> Result<Value, String> {
        let request = self.http.request(method.parse().unwrap(), format!("{}/{path}", self.session)).timeout(PATIENCE);
        let request = if let Some(body) = body { request.json(&body) } else { request };
        let mut answer: Value = request.send().and_then(|answer| answer.json()).map_err(|error| error.to_string())?;
        match answer["value"].get("error") {
            Some(_) => Err(format!("{path}: {}", answer["value"]["message"])),
            None => Ok(answer["value"].take()),
        }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        // Ends Chromium, which would outlive its driver.
        let _ = self.http.delete(&self.session).send();
    }
}
