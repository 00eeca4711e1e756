//! Throwaway PostgreSQL servers on loopback.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use parking_lot::Mutex;

use super::db::Db;
use super::process::{Process, wait_until};
use super::scratch::{Folder, free_port, unique_number};
use super::tools::{
    self, Installation, as_server_account, give_all_to_server_account, give_to_server_account,
};

/// Small WAL segments make a cluster cheap to copy.
const INITDB: &str = "--username=postgres --auth=trust --encoding=UTF8 --locale=C --wal-segsize=1 --no-sync";

const SETTINGS: &str = "
listen_addresses = '127.0.0.1'
fsync = off
full_page_writes = off
wal_init_zero = off
shared_buffers = 32MB
max_connections = 200
wal_level = logical
max_replication_slots = 64
max_wal_senders = 64
max_prepared_transactions = 16
jit = off
timezone = 'UTC'
";

/// A handle on a server, which stops when the last handle and the last of its databases are dropped.
#[derive(Clone)]
pub struct Server(Arc<Cluster>);

struct Cluster {
    postmaster: Mutex<Option<Process>>,
    folder: Folder,
    installation: Installation,
    port: u16,
}

#[derive(Default)]
#[must_use = "nothing runs until `start`"]
pub struct ServerBuilder {
    settings: String,
    hba: String,
    files: Vec<(String, Vec<u8>)>,
    primary: Option<Server>,
    installation: Option<Installation>,
    own_identity: bool,
}

impl ServerBuilder {
    pub fn setting(mut self, name: &str, value: &str) -> Self {
        self.settings += &format!("{name} = '{}'\n", value.replace('\'', "''"));
        self
    }

    /// Replaces the rules that trust all of loopback. The harness keeps its way in, as `postgres` on the
    /// Unix socket.
    pub fn hba(mut self, lines: &str) -> Self {
        self.hba += &format!("{lines}\n");
        self
    }

    /// Puts a file, such as `server.key`, in the data directory.
    pub fn file(mut self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        self.files.push((name.into(), contents.as_ref().into()));
        self
    }

    /// Makes the server a streaming hot standby of `primary`, whose settings it inherits.
    pub fn standby_of(mut self, primary: &Server) -> Self {
        self.primary = Some(primary.clone());
        self.installation = Some(primary.0.installation.clone());
        self
    }

    /// Uses the PostgreSQL that has PostGIS, whatever its version. Such a test belongs in the module
    /// `postgis`, which `scripts/test` filters out where there is none.
    pub fn postgis(mut self) -> Self {
        self.installation = Some(Installation::with_postgis());
        self
    }

    /// The same for wal2json, and the module `wal2json`.
    pub fn wal2json(mut self) -> Self {
        let (installation, libraries) = Installation::for_wal2json();
        self.installation = Some(installation);
        self.setting("dynamic_library_path", &format!("$libdir:{}", libraries.display()))
    }

    /// The same for pgvector, and a module `pgvector`.
    pub fn pgvector(mut self) -> Self {
        let (installation, home) = Installation::for_pgvector();
        self.installation = Some(installation);
        self.setting("dynamic_library_path", &format!("$libdir:{}/lib", home.display()))
            .setting("extension_control_path", &format!("$system:{}/share", home.display()))
    }

    /// The same for the version that [`pgbackrest`](super::pgbackrest) knows.
    pub fn for_pgbackrest(mut self) -> Self {
        self.installation = Some(Installation::plain(14));
        self
    }

    /// Runs initdb. Other servers are copies of one cluster, and so share its system identifier.
    pub fn own_identity(mut self) -> Self {
        self.own_identity = true;
        self
    }

    pub fn start(self) -> Server {
        let installation = self.installation.unwrap_or_else(|| Installation::plain(tools::version()));
        let folder = Folder::new();
        give_to_server_account(folder.path().as_ref());
        let data = folder.join("data");
        let mut copy = Command::new("cp");
        copy.arg("-Rp").arg(template(&installation)).arg(&data);
        if let Some(primary) = &self.primary {
            copy = as_server_account(primary.client("pg_basebackup"));
            copy.args(["--pgdata", &data, "--write-recovery-conf", "--checkpoint=fast", "--no-sync"]);
        } else if self.own_identity {
            copy = as_server_account(installation.program("initdb"));
            copy.args(INITDB.split(' ')).arg(&data);
        }
        Process::spawn(&mut copy).wait().succeeds();

        let server = Server(Arc::new(Cluster {
            postmaster: Mutex::new(None),
            folder,
            installation,
            port: free_port(),
        }));
        let base =
            self.primary.map_or(SETTINGS.into(), |primary| primary.0.folder.read("data/postgresql.conf"));
        let place =
            format!("port = {}\nunix_socket_directories = '{}'\n", server.port(), server.socket_folder());
        server.write("postgresql.conf", base + &place + &self.settings);
        if !self.hba.is_empty() {
            let ours = "local all postgres trust\nlocal replication postgres trust\n";
            server.write("pg_hba.conf", format!("{ours}{}", self.hba));
        }
        for (name, contents) in &self.files {
            server.write(name, contents);
        }
        server.start();
        server
    }
}

impl Server {
    /// The server that tests share. Roles and slot names are common to all of them, and a transaction
    /// left open holds up everyone who creates a slot.
    pub fn shared() -> Self {
        static SHARED: Mutex<BTreeMap<u32, Server>> = Mutex::new(BTreeMap::new());
        SHARED.lock().entry(tools::version()).or_insert_with(Self::private).clone()
    }

    pub fn private() -> Self {
        Self::builder().start()
    }

    pub fn builder() -> ServerBuilder {
        ServerBuilder::default()
    }

    /// One that has an empty data directory, to be filled before `start`.
    pub fn vacant() -> Self {
        let (installation, folder) = (Installation::plain(tools::version()), Folder::new());
        fs::create_dir(folder.join("data")).unwrap();
        [folder.path(), &folder.join("data")].iter().for_each(|path| give_to_server_account(path.as_ref()));
        let postmaster = Mutex::new(None);
        Self(Arc::new(Cluster { postmaster, folder, installation, port: free_port() }))
    }

    /// Starts one from a copy of a data directory of this version.
    pub fn from_data_directory(path: &str) -> Self {
        let server = Self::vacant();
        let mut copy = Command::new("cp");
        Process::spawn(copy.args(["-R", &format!("{path}/."), &server.data_folder()])).wait().succeeds();
        fs::set_permissions(server.data_folder(), fs::Permissions::from_mode(0o700)).unwrap();
        give_all_to_server_account(server.data_folder().as_ref());
        server.start();
        server
    }

    pub fn standby(&self) -> Self {
        Self::builder().standby_of(self).start()
    }

    /// A fresh database.
    pub fn db(&self) -> Db {
        self.db_with("")
    }

    /// A fresh database with options of `CREATE DATABASE`, such as `TEMPLATE template0 ENCODING LATIN1`.
    pub fn db_with(&self, options: &str) -> Db {
        Db::create(self, format!("db{}", unique_number()), options)
    }

    /// The `postgres` database.
    pub fn admin(&self) -> Db {
        Db::existing(self, "postgres")
    }

    pub fn version(&self) -> u32 {
        self.0.installation.version
    }

    pub fn port(&self) -> u16 {
        self.0.port
    }

    pub fn socket_folder(&self) -> &str {
        self.0.folder.path()
    }

    pub fn data_folder(&self) -> String {
        self.0.folder.join("data")
    }

    /// What the server has logged since it last started.
    pub fn log(&self) -> String {
        self.0.postmaster.lock().as_ref().map(Process::stderr).unwrap_or_default()
    }

    /// Writes a file of the server's own in the data directory.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        give_to_server_account(self.0.folder.write(&format!("data/{name}"), contents).as_ref());
    }

    /// One of PostgreSQL's client programs, set to reach this server as the superuser.
    pub fn client(&self, name: &str) -> Command {
        let mut command = self.0.installation.program(name);
        command.env("PGHOST", self.socket_folder()).env("PGPORT", self.port().to_string());
        command.env("PGUSER", "postgres").env("PGCLIENTENCODING", "UTF8");
        command
    }

    /// One of PostgreSQL's programs that work on the data directory, run as its owner.
    pub fn tool(&self, name: &str) -> Command {
        as_server_account(self.0.installation.program(name))
    }

    /// Starts the server again after `stop` or `crash`, on the same port.
    pub fn start(&self) {
        self.start_with_sockets_in(self.socket_folder());
    }

    /// The folders are separated by commas.
    pub fn start_with_sockets_in(&self, folders: &str) {
        let mut command = as_server_account(self.0.installation.program("postgres"));
        // A restored server has the original's port in its settings.
        command.args(["-p", &self.port().to_string(), "-k", folders]);
        let mut postmaster = Process::spawn_postmaster(command.args(["-D", &self.data_folder()]));
        postmaster.wait_until("it accepted connections", |postmaster| {
            // The lock file's first line is the process id, and its last the state.
            let lock = fs::read_to_string(self.0.folder.join("data/postmaster.pid")).unwrap_or_default();
            lock.starts_with(&format!("{}\n", postmaster.pid())) && lock.trim_end().ends_with("\nready")
        });
        *self.0.postmaster.lock() = Some(postmaster);
    }

    /// A fast shutdown.
    pub fn stop(&self) {
        self.end("INT");
    }

    /// An immediate shutdown: no checkpoint, and recovery at the next start.
    pub fn crash(&self) {
        self.end("QUIT");
    }

    pub fn restart(&self) {
        self.stop();
        self.start();
    }

    /// Waits until this standby has replayed all that `primary` has flushed.
    pub fn catch_up_with(&self, primary: &Server) {
        let position = primary.admin().value("SELECT pg_current_wal_flush_lsn()");
        let replayed = format!("SELECT pg_last_wal_replay_lsn() >= '{position}'");
        wait_until("the standby caught up", || self.admin().value(&replayed) == "t");
    }

    /// Stops this server, and gives one of `version` that pg_upgrade has made from it.
    pub fn upgrade(&self, version: u32) -> Self {
        self.stop();
        let (installation, folder) = (Installation::plain(version), Folder::new());
        give_to_server_account(folder.path().as_ref());
        let mut initdb = as_server_account(installation.program("initdb"));
        initdb
            .args(INITDB.split(' '))
            .args((self.version() < 18 && version >= 18).then_some("--no-data-checksums"));
        Process::spawn(initdb.arg(folder.join("data"))).wait().succeeds();
        let new =
            Self(Arc::new(Cluster { postmaster: Mutex::new(None), folder, installation, port: free_port() }));
        let place = format!("port = {}\nunix_socket_directories = '{}'\n", new.port(), new.socket_folder());
        new.write("postgresql.conf", format!("{SETTINGS}{place}"));
        let old_programs =
            PathBuf::from(self.0.installation.program("postgres").get_program()).with_file_name("");
        let mut upgrade = as_server_account(new.0.installation.program("pg_upgrade"));
        upgrade
            .current_dir(new.socket_folder())
            .args(["--username=postgres", "--old-bindir"])
            .arg(old_programs);
        upgrade.args(["--old-datadir", &self.data_folder(), "--new-datadir", &new.data_folder()]);
        Process::spawn(upgrade.args((version >= 15).then_some("--no-sync"))).wait().succeeds();
        new.start();
        new
    }

    /// A smart shutdown, which waits for every ordinary session to end.
    pub fn stop_smartly(&self) {
        self.end("TERM");
    }

    pub fn promote(&self) {
        assert_eq!(self.admin().value("SELECT pg_promote()"), "t");
    }

    fn end(&self, signal: &str) {
        let postmaster = self.0.postmaster.lock().take();
        postmaster.expect("the server is not running").stop(signal);
    }

    pub(super) fn has_other_handles(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }
}

/// A cluster to copy, made once per build of PostgreSQL and kept among the tools.
fn template(installation: &Installation) -> PathBuf {
    let Installation { tools, version } = installation;
    let built = fs::metadata(installation.program("postgres").get_program()).unwrap().modified().unwrap();
    let recipe = crc32fast::hash(format!("{built:?} {INITDB}").as_bytes());
    let template = tools.join(format!("cluster-{version}-{recipe:08x}"));
    let lock = fs::File::create(template.with_extension("lock")).unwrap();
    lock.lock().unwrap();
    if !template.exists() {
        let partial = template.with_extension("partial");
        let _ = fs::remove_dir_all(&partial);
        fs::create_dir(&partial).unwrap();
        give_to_server_account(&partial);
        let mut initdb = as_server_account(installation.program("initdb"));
        Process::spawn(initdb.args(INITDB.split(' ')).arg(&partial)).wait().succeeds();
        fs::rename(&partial, &template).unwrap();
    }
    template
}
