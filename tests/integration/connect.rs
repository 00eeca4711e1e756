//! Connecting, held against psql: what it reaches we reach, as the same user, and what it refuses we refuse.

mod authority;
mod failures;
mod logging;
mod logins;
mod tls;

use crate::harness::{self, Folder, Output, PgArrow, Process, Server, pg_arrow};

/// In every password of these tests, and never in what the command prints.
const SECRET: &str = "hunter2";

const WHO: &str = "SELECT concat_ws(' ', current_user, current_database(), current_setting('port'), \
                   CASE WHEN inet_client_addr() IS NULL THEN 'unix' WHEN ssl THEN version ELSE 'plain' END, \
                   client_dn) AS who FROM pg_stat_ssl WHERE pid = pg_backend_pid()";

/// A user's home folder and environment.
struct Client {
    home: Folder,
    variables: Vec<(String, String)>,
}

impl Client {
    /// What a connection string leaves out leads to `server`, over TCP.
    fn of(server: &Server) -> Self {
        let mut client = Self { home: Folder::new(), variables: Vec::new() };
        client.set("PGHOST", "127.0.0.1").set("PGPORT", &server.port().to_string());
        client.set("PGUSER", "postgres").set("PGDATABASE", "postgres").set("PGSYSCONFDIR", "etc");
        client
    }

    fn set(&mut self, name: &str, value: &str) -> &mut Self {
        self.unset(name).variables.push((name.into(), value.into()));
        self
    }

    fn unset(&mut self, name: &str) -> &mut Self {
        self.variables.retain(|(known, _)| known != name);
        self
    }

    fn export(&self, source: &str, sql: &str) -> PgArrow {
        let command = query(source, sql).home(&self.home);
        self.variables.iter().fold(command, |command, (name, value)| command.env(name, value))
    }

    fn psql(&self, source: &str) -> Output {
        let mut psql = harness::program(harness::version(), "psql");
        psql.args(["--no-psqlrc", "--no-password", "--csv", "--dbname", source, "--command", WHO]);
        psql.env("HOME", self.home.path()).current_dir(self.home.path()).envs(self.variables.clone());
        Process::spawn(&mut psql).wait()
    }

    /// Both connect, to a session whose description by `WHO` has `word` in it.
    #[track_caller]
    fn connects(&self, source: &str, word: &str) -> Output {
        let theirs = self.psql(source).succeeds().prints(&[word]);
        let ours = discreet(self.export(source, WHO).run()).succeeds();
        assert_eq!(ours.stdout.lines().last(), theirs.stdout.lines().last(), "{source}");
        ours
    }

    /// Both fail, and we say `words`.
    #[track_caller]
    fn fails(&self, source: &str, words: &[&str]) -> Output {
        self.psql(source).exits_with(2);
        discreet(self.export(source, WHO).run()).fails_with(words)
    }

    /// psql connects, and we refuse on purpose.
    #[track_caller]
    fn only_psql_connects(&self, source: &str, words: &[&str]) {
        self.psql(source).succeeds();
        discreet(self.export(source, WHO).run()).fails_with(words);
    }
}

fn query(source: &str, sql: &str) -> PgArrow {
    pg_arrow(&["export", source, "-", "--format", "csv", "--query", sql])
}

#[track_caller]
fn discreet(output: Output) -> Output {
    assert!(
        !output.stderr.contains(SECRET) && !output.stdout.contains(SECRET),
        "a password got out: {output:?}"
    );
    output
}

/// Whether psql is new enough to be the judge. If not, the skip is announced.
fn psql_is_at_least(version: u32) -> bool {
    if harness::version() < version {
        harness::on_versions_from(version, |_| ());
    }
    harness::version() >= version
}

/// A loopback port that is ours and refuses connections, for as long as the socket lives.
fn closed_port() -> (socket2::Socket, u16) {
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket.bind(&std::net::SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    let port = socket.local_addr().unwrap().as_socket().unwrap().port();
    (socket, port)
}

fn chmod(path: &str, mode: u32) {
    std::fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(mode)).unwrap();
}
