//! A full backup of pgBackRest is read where it lies, with the WAL of its repository.

use std::fs;

use super::{tables_to_back_up, write_and_archive};
use crate::harness::*;

/// A database whose server archives into a repository.
struct Repository {
    db: Db,
    /// The configuration, the locks and the repository lie in the folder of a server that never starts.
    home: Server,
    _room: Server,
}

impl Repository {
    fn new(settings: &str) -> Self {
        let home = Server::vacant();
        let folder = home.data_folder();
        let program = pgbackrest();
        let libraries = program.get_envs().find(|(name, _)| *name == "LD_LIBRARY_PATH").unwrap().1.unwrap();
        let push = format!(
            "LD_LIBRARY_PATH={libraries:?} {:?} --config={folder}/conf --stanza=main archive-push %p",
            program.get_program()
        );
        let server = Server::builder().for_pgbackrest().setting("archive_mode", "on").start();
        home.write(
            "conf",
            format!(
                "[global]\nrepo1-path={folder}/repo\nlock-path={folder}/locks\nlog-level-file=off\nstart-fast=y\n{settings}\n\
                 [main]\npg1-path={}\npg1-socket-path={}\npg1-port={}\npg1-user=postgres\n",
                server.data_folder(),
                server.socket_folder(),
                server.port()
            ),
        );
        let room = Server::vacant();
        let repository = Self { db: tables_to_back_up(&server, &room), home, _room: room };
        repository.run(&["stanza-create"]);
        repository.db.run(&format!("ALTER SYSTEM SET archive_command = '{push}'; SELECT pg_reload_conf()"));
        repository
    }

    #[track_caller]
    fn run(&self, args: &[&str]) {
        let config = format!("--config={}/conf", self.home.data_folder());
        Process::spawn(pgbackrest().args([&config, "--stanza=main"]).args(args)).wait().succeeds();
    }

    fn path(&self, within: &str) -> String {
        format!("{}/repo/{within}", self.home.data_folder())
    }

    /// Returns the backup's folder.
    #[track_caller]
    fn back_up(&self, args: &[&str]) -> String {
        self.run(&[&["backup"], args].concat());
        fs::canonicalize(self.path("backup/main/latest")).unwrap().to_str().unwrap().into()
    }
}

fn export(source: &str, args: &[&str]) -> Output {
    pg_arrow(&["export", source, Folder::new().path()]).args(args).run()
}

#[test]
fn a_backup_with_each_file_gzipped_is_read_with_its_wal_and_held_to_its_manifest() {
    let repository = Repository::new("compress-level=1");
    let db = &repository.db;
    let backup = repository.back_up(&["--type=full"]);
    let (point, then) = (db.lsn(), db.dump());
    write_and_archive(db);
    for path in [&backup, &format!("{backup}/pg_data"), &repository.path("backup/main/latest")] {
        Dump::export(path, &[]).assert_is(&db.dump());
    }
    Dump::export(&backup, &["--at", &point, "--wal", &repository.path("archive/main")]).assert_is(&then);
    let changes = ["changes", &backup, "-", "--format=csv", "-t", "apart", "--from", &point];
    assert_eq!(pg_arrow(&changes).run().succeeds().stdout.lines().count(), 2);
    pg_arrow(&["wal", &repository.path("archive/main")]).run().succeeds().prints(&["COMMIT"]);
    for holder in ["", "backup/main"] {
        export(&repository.path(holder), &[]).fails_with(&["holds backups", &backup]);
    }

    let file = db.value("SELECT pg_relation_filepath('t')");
    let stored = format!("{backup}/pg_data/{file}.gz");
    let original = fs::read(&stored).unwrap();
    fs::copy(format!("{backup}/pg_data/PG_VERSION.gz"), &stored).unwrap();
    export(&backup, &[]).fails_with(&[&file, "checksum", "-T"]);
    fs::write(&stored, &original[..original.len() / 2]).unwrap();
    export(&backup, &[]).fails_with(&[&file, "damaged"]);
    export(&backup, &["-T", "t"]).succeeds();
    fs::write(&stored, original).unwrap();

    let manifest = format!("{backup}/backup.manifest");
    fs::write(&manifest, fs::read_to_string(&manifest).unwrap().replace("\"size\":8192,", "\"size\":0,"))
        .unwrap();
    export(&backup, &[]).fails_with(&["backup.manifest is damaged", "checksum"]);
    fs::remove_file(&manifest).unwrap();
    export(&backup, &[]).fails_with(&["has not finished"]);
    // Without a manifest nothing says where the WAL is.
    fs::remove_file(format!("{manifest}.copy")).unwrap();
    export(&backup, &[]).fails_with(&["--wal"]);
    Dump::export(&backup, &["--wal", &repository.path("archive/main")]).assert_is(&db.dump());
}

#[test]
fn every_compression_is_read_in_bundles_and_without() {
    let repository = Repository::new("compress-type=bz2\ncompress-level=1");
    let forms = [
        &["--compress-type=lz4", "--archive-copy"][..],
        &["--compress-type=zst", "--repo1-bundle", "--repo1-bundle-limit=64KiB"],
        &["--compress-type=gz", "--repo1-bundle"],
        &["--compress-type=none", "--repo1-bundle", "--repo1-bundle-limit=64KiB"],
        &[],
    ];
    let backups = forms.map(|form| repository.back_up(&[&["--type=full"], form].concat()));
    let then = repository.db.dump();
    write_and_archive(&repository.db);
    backups.iter().for_each(|backup| Dump::export(backup, &[]).assert_is(&repository.db.dump()));
    fs::remove_dir_all(repository.path("archive")).unwrap();
    Dump::export(&backups[0], &[]).assert_is(&then);
}

#[test]
fn a_backup_that_is_not_full_or_is_encrypted_is_refused_by_name() {
    let repository = Repository::new("compress-type=lz4\nrepo1-bundle=y");
    let full = repository.back_up(&["--type=full"]);
    export(&repository.back_up(&["--type=diff"]), &[]).fails_with(&["differential", &format!("{full}:")]);
    export(&repository.back_up(&["--type=incr"]), &[]).fails_with(&["incremental", &format!("{full}:")]);

    let repository = Repository::new(
        "compress-type=lz4\nrepo1-bundle=y\nrepo1-cipher-type=aes-256-cbc\nrepo1-cipher-pass=secret",
    );
    export(&repository.back_up(&["--type=full"]), &[]).fails_with(&["encrypted", "pgbackrest restore"]);
    pg_arrow(&["wal", &repository.path("archive/main")]).run().fails_with(&["encrypted"]);
}
