//! Redis, nginx and PostgreSQL, and certificates for them.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use super::process::{Output, Process, free_port, is_root, run, run_with_input, shell};
use super::{provided, within};

const NOBODY: u32 = 65_534;

/// A folder with `ca.pem`, and `server.pem` and `server.key` for 127.0.0.1 and localhost.
pub fn certificates() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
    shell(
        folder.path(),
        &format!(
            "{new} -subj /CN=ca -keyout ca.key -out ca.pem
             {new} -subj /CN=127.0.0.1 -CA ca.pem -CAkey ca.key -keyout server.key -out server.pem \
                -addext subjectAltName=IP:127.0.0.1,DNS:localhost -addext basicConstraints=CA:FALSE"
        ),
    );
    folder
}

pub struct Redis {
    pub process: Process,
    pub port: u16,
    pub folder: TempDir,
    options: String,
}

impl Redis {
    /// With a password and TLS, and without persistence.
    pub fn start() -> Self {
        let (folder, port) = (certificates(), free_port());
        let options = format!(
            "--bind 127.0.0.1 --port 0 --tls-port {port} --tls-cert-file server.pem --tls-key-file server.key \
             --tls-auth-clients no --requirepass p@ss --appendonly no --save"
        );
        Self { process: Self::spawn(folder.path(), port, &options), port, folder, options }
    }

    /// The lines for roomkey's configuration.
    pub fn settings(&self) -> String {
        format!(
            "redis_url = \"rediss://:p%40ss@127.0.0.1:{}\"\nredis_ca_file = {:?}\n",
            self.port,
            self.folder.path().join("ca.pem")
        )
    }

    /// Starts it again, empty.
    pub fn revive(&mut self) {
        self.process = Self::spawn(self.folder.path(), self.port, &self.options);
    }

    pub fn cli(&self, command: &str) -> String {
        let program = format!("redis-cli --tls --cacert ca.pem -p {} -a p@ss --no-auth-warning", self.port);
        shell(self.folder.path(), &format!("{program} {command}"))
    }

    fn spawn(folder: &Path, port: u16, options: &str) -> Process {
        Process::serve(
            Command::new("redis-server").args(options.split_whitespace()).arg("").current_dir(folder),
            folder.join("redis.log"),
            port,
        )
    }
}

/// Runs nginx in one process, with `servers` in its http block.
pub fn nginx(folder: &Path, port: u16, servers: &str, launcher: &str) -> Process {
    let temporary =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path tmp;")).concat();
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; events {{}} http {{ access_log off; {temporary} {servers} }}"
    );
    fs::write(folder.join("nginx.conf"), config).unwrap();
    let mut command = Command::new("sh");
    command.arg("-c").arg(format!("exec {launcher} nginx -e stderr -p \"$0\" -c nginx.conf")).arg(folder);
    Process::serve(&mut command, folder.join("nginx.log"), port)
}

pub struct Postgres {
    pub process: Process,
    pub port: u16,
    pub folder: TempDir,
    programs: PathBuf,
}

impl Postgres {
    /// With TLS, SCRAM passwords and a database `tsurugi`. The role `trusted` needs no password.
    pub fn start() -> Self {
        let folder = certificates();
        let mut programs = Path::new(&provided("ROOMKEY_TEST_POSTGRES")).join("bin");
        fs::write(folder.path().join("password"), "admin").unwrap();
        if is_root() {
            // PostgreSQL does not run as root, and the user that it runs as may not be let into the checkout.
            let unpacked = Path::new(&provided("ROOMKEY_TEST_TOOLS")).join("postgresql");
            if let Ok(inside) = programs.strip_prefix(&unpacked) {
                shell(folder.path(), &format!("cp -r {unpacked:?} unpacked"));
                programs = folder.path().join("unpacked").join(inside);
            }
            shell(folder.path(), &format!("chown -R {NOBODY} ."));
        }
        let program = |name| unprivileged(&programs.join(name), folder.path());
        run(program("initdb")
            .args("-D data -U admin --pwfile password -A scram-sha-256 -E UTF8 --locale C --no-sync".split(' ')))
        .ok();
        let access = "local all all scram-sha-256\nlocal replication all trust\nhost all trusted 127.0.0.1/32 trust\nhostnossl all tls_only 127.0.0.1/32 reject\nhost all all 127.0.0.1/32 scram-sha-256\n";
        fs::write(folder.path().join("data/pg_hba.conf"), access).unwrap();
        Self::serve(programs, folder, "CREATE DATABASE tsurugi")
    }

    /// A standby that has this server's present state and never hears of a change.
    pub fn stale_standby(&self) -> Self {
        let folder = certificates();
        if is_root() {
            shell(folder.path(), &format!("chown -R {NOBODY} ."));
        }
        let options = format!("-D data -U admin -p {} --checkpoint fast --no-sync -h", self.port);
        let mut backup = unprivileged(&self.programs.join("pg_basebackup"), folder.path());
        run(backup.args(options.split(' ')).arg(self.folder.path())).ok();
        fs::write(folder.path().join("data/standby.signal"), "").unwrap();
        Self::serve(self.programs.clone(), folder, "SELECT 1")
    }

    /// What libpq itself makes of a connection string.
    pub fn libpq(&self, connection: &str, user: &str, password: &str) -> Output {
        let mut command = Command::new(self.programs.join("psql"));
        run(command.args(["-Xwc", "SELECT 1", "-U", user, "-d", connection]).env("PGPASSWORD", password))
    }

    fn serve(programs: PathBuf, folder: TempDir, first_statement: &str) -> Self {
        let port = free_port();
        let options = format!(
            "-D data -p {port} -h 127.0.0.1 -F -c ssl=on -c ssl_cert_file=../server.pem -c ssl_key_file=../server.key -c jit=off -k"
        );
        let process = Process::serve(
            unprivileged(&programs.join("postgres"), folder.path()).args(options.split(' ')).arg(folder.path()),
            folder.path().join("postgres.log"),
            port,
        );
        let postgres = Self { process, port, programs, folder };
        within(30.0, "PostgreSQL is up", || postgres.psql("admin", "admin", "postgres", first_statement).code == 0);
        postgres
    }

    pub fn sql(&self, user: &str, password: &str, sql: &str) -> Output {
        self.psql(user, password, "tsurugi", sql)
    }

    fn psql(&self, user: &str, password: &str, database: &str, sql: &str) -> Output {
        let mut command = Command::new(self.programs.join("psql"));
        command.args([
            "-XAtq",
            "-v",
            "ON_ERROR_STOP=1",
            "-h",
            "127.0.0.1",
            "-p",
            &self.port.to_string(),
            "-U",
            user,
            "-d",
            database,
        ]);
        run_with_input(command.env("PGPASSWORD", password), sql.as_bytes())
    }
}

fn unprivileged(program: &Path, folder: &Path) -> Command {
    let mut command = Command::new(program);
    command.current_dir(folder);
    if is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // Unlike a kill, this takes its children with it.
        self.process.end(Signal::QUIT);
    }
}
