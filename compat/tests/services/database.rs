//! A PostgreSQL server of the test's own, on loopback, with its files in a temporary folder.

use crate::support::*;
use std::os::unix::{fs::chown, process::CommandExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::{env, fs, net::TcpListener, thread};
use tempfile::TempDir;

/// Tells a child process how to connect.
const VARIABLE: &str = "TEST_DATABASE";
/// The user `nobody`, who runs the server for root: PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

pub struct Database {
    server: Child,
    settings: String,
    folder: TempDir,
}

/// How to connect to the server that `Database::lend_to` gave this process.
pub fn settings() -> postgres::Config {
    env::var(VARIABLE).unwrap().parse().unwrap()
}

impl Database {
    pub fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        chown(folder.path(), stand_in(), stand_in()).unwrap();
        let (data, log) = (folder.path().join("data"), folder.path().join("log"));
        let init = ["--username=test", "--auth=trust", "--no-sync", "--no-locale"];
        success_of(program("initdb", folder.path()).args(init).arg(&data));

        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let mut command = program("postgres", folder.path());
        command.arg("-D").arg(&data).arg(format!("--port={port}")).stderr(fs::File::create(&log).unwrap());
        command.args(["--listen_addresses=127.0.0.1", "--unix_socket_directories=", "--max_connections=500"]);
        // SAFETY: `prctl` is safe between a fork and an exec. It stops the server even if the test is killed.
        unsafe { command.pre_exec(|| Ok(_ = libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGQUIT))) };
        let settings = format!("host=127.0.0.1 port={port} user=test dbname=postgres");
        let mut database = Self { server: command.spawn().unwrap(), settings, folder };
        within_deadline("PostgreSQL's start", || {
            while !fs::read_to_string(&log).unwrap().contains("ready to accept connections") {
                assert!(database.server.try_wait().unwrap().is_none(), "{}", fs::read_to_string(&log).unwrap());
                thread::sleep(10 * MS);
            }
        });
        database
    }

    pub fn lend_to<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.env(VARIABLE, &self.settings)
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        output_of(program("pg_ctl", self.folder.path()).args(["stop", "--mode=immediate", "--pgdata=data"]));
        self.server.wait().unwrap();
    }
}

/// The user and group to run the server as, if they are not the caller's own.
fn stand_in() -> Option<u32> {
    // SAFETY: the call takes no arguments.
    (unsafe { libc::geteuid() } == 0).then_some(NOBODY)
}

/// One of the server's programs. Debian keeps them off the `PATH`, in a folder for each version.
fn program(name: &str, folder: &Path) -> Command {
    let debian =
        fs::read_dir("/usr/lib/postgresql").into_iter().flatten().map(|entry| entry.unwrap().path().join("bin"));
    let path = env::var_os("PATH").unwrap_or_default();
    let mut folders = debian.chain(env::split_paths(&path));
    let found: Option<PathBuf> = folders.find(|folder| folder.join("initdb").exists());
    let mut command =
        Command::new(found.expect("PostgreSQL's server is not installed: Debian's package is postgresql").join(name));
    if let Some(id) = stand_in() {
        command.uid(id).gid(id);
    }
    command.current_dir(folder).env("LC_ALL", "C");
    command
}
