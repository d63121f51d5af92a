//! Redis servers and Sentinels without TLS, which a test can join, part and query.

use std::process::Command;

use redis::{FromRedisValue, InfoDict};
use tempfile::TempDir;

use crate::support::process::{Process, free_port};
use crate::support::within;

pub const KEYS: [&str; 6] =
    ["roomkey:meta", "roomkey:records", "roomkey:log", "roomkey:to_drop", "roomkey:digest", "roomkey:sums"];

pub struct Server {
    pub process: Process,
    pub port: u16,
    password: &'static str,
    _folder: TempDir,
}

impl Server {
    pub fn start() -> Self {
        Self::with_password("")
    }

    pub fn with_password(password: &'static str) -> Self {
        let config =
            format!("save ''\nrepl-diskless-sync-delay 0\nmasterauth '{password}'\nenable-debug-command local");
        Self::launch(&config, password, &[])
    }

    /// It watches `master` under the name `Fleet`, and has a password of its own.
    pub fn sentinel(master: &Server) -> Self {
        let config = format!(
            "sentinel monitor Fleet 127.0.0.1 {} 2\nsentinel auth-pass Fleet {}\n\
             sentinel down-after-milliseconds Fleet 2000\nsentinel failover-timeout Fleet 3000",
            master.port, master.password
        );
        Self::launch(&config, "watch", &["--sentinel"])
    }

    pub fn connect(&self) -> redis::Connection {
        let login = if self.password.is_empty() { String::new() } else { format!(":{}@", self.password) };
        redis::Client::open(format!("redis://{login}127.0.0.1:{}", self.port)).unwrap().get_connection().unwrap()
    }

    /// Runs a command whose words hold no spaces.
    #[track_caller]
    pub fn ask<T: FromRedisValue>(&self, line: &str) -> T {
        let words: Vec<&str> = line.split(' ').collect();
        redis::cmd(words[0]).arg(&words[1..]).query(&mut self.connect()).unwrap()
    }

    #[track_caller]
    pub fn tell(&self, line: &str) {
        self.ask(line)
    }

    pub fn info(&self, field: &str) -> String {
        self.ask::<InfoDict>("info").get(field).unwrap_or_default()
    }

    pub fn records(&self) -> usize {
        self.ask("hlen roomkey:records")
    }

    /// Becomes a replica, and waits until it has everything.
    pub fn follow(&self, master: &Server) {
        self.tell(&format!("replicaof 127.0.0.1 {}", master.port));
        let mark = uuid::Uuid::new_v4().to_string();
        master.tell(&format!("set mark {mark}"));
        within(30.0, "the replica has caught up", || {
            self.info("master_link_status") == "up" && self.ask::<Option<String>>("get mark").as_ref() == Some(&mark)
        });
    }

    /// Takes what `master` holds now, and none of its later writes.
    pub fn copy(&self, master: &Server) {
        self.follow(master);
        self.tell("replicaof no one");
    }

    fn launch(config: &str, password: &'static str, flags: &[&str]) -> Self {
        let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
        let config = format!("bind 127.0.0.1\nport {port}\nrequirepass '{password}'\n{config}\n");
        std::fs::write(folder.path().join("redis.conf"), config).unwrap();
        let mut command = Command::new("redis-server");
        command.arg(folder.path().join("redis.conf")).args(flags).current_dir(folder.path());
        Self {
            process: Process::serve(&mut command, folder.path().join("redis.log"), port),
            port,
            password,
            _folder: folder,
        }
    }
}
