//! A full backup of Barman is read where it lies, with the WAL in its server's folder.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::{tables_to_back_up, write_and_archive};
use crate::harness::*;

/// A database whose server archives into Barman's folder `main`.
struct Catalog {
    db: Db,
    home: Folder,
    _room: Server,
}

impl Catalog {
    fn new() -> Self {
        let home = Folder::new();
        fs::create_dir_all(home.join("main/incoming")).unwrap();
        for (folder, mode) in [("", 0o711), ("main", 0o711), ("main/incoming", 0o777)] {
            fs::set_permissions(home.join(folder), fs::Permissions::from_mode(mode)).unwrap();
        }
        let incoming = home.join("main/incoming");
        let copy = format!("cp %p {incoming}/%f.tmp && mv {incoming}/%f.tmp {incoming}/%f");
        let mut server = Server::builder().setting("archive_mode", "on").setting("archive_command", &copy);
        if version() >= 17 {
            server = server.setting("summarize_wal", "on");
        }
        let room = Server::vacant();
        let catalog = Self { db: tables_to_back_up(&server.start(), &room), home, _room: room };
        write_and_archive(&catalog.db);
        catalog
    }

    #[track_caller]
    fn run(&self, settings: &str, args: &[&str]) {
        let server = self.db.server();
        let login = format!("host={} port={} user=postgres", server.socket_folder(), server.port());
        let config = format!(
            "[barman]\nbarman_user={}\nbarman_home={1}\nlog_file={1}/log\nimmediate_checkpoint=true\n\
             [main]\nconninfo={login}\nstreaming_conninfo={login}\narchiver=on\n{settings}",
            whoami::username().unwrap(),
            self.home.path(),
        );
        let config = self.home.write("conf", config);
        Process::spawn(barman(server.version()).args(["-c", &config]).args(args)).wait().succeeds();
    }

    /// Returns the backup's folder.
    #[track_caller]
    fn back_up(&self, settings: &str, args: &[&str]) -> String {
        self.run(settings, &[&["backup", "main", "--wait"], args].concat());
        let backups = fs::read_dir(self.home.join("main/base")).unwrap().map(|entry| entry.unwrap().path());
        backups.max().unwrap().to_str().unwrap().into()
    }
}

fn export(source: &str) -> Output {
    pg_arrow(&["export", source, Folder::new().path()]).run()
}

#[test]
fn a_backup_by_either_method_is_read_with_its_wal() {
    let catalog = Catalog::new();
    let db = &catalog.db;
    let forms = [
        "backup_method=local-rsync\nbackup_options=concurrent_backup\nautogenerate_manifest=true\ncompression=bzip2",
        "backup_method=postgres\ncompression=xz",
        "backup_method=postgres\nbackup_compression=gzip\nbackup_compression_level=1\ncompression=gzip",
    ];
    let backups = forms.map(|form| catalog.back_up(form, &[]));
    // This WAL is still in `incoming`.
    write_and_archive(db);
    // The links to the tablespaces no longer lead anywhere.
    fs::rename(catalog.home.join("main"), catalog.home.join("moved")).unwrap();
    let backups = backups.map(|backup| backup.replace("/main/", "/moved/"));
    for backup in &backups {
        Dump::export(backup, &[]).assert_is(&db.dump());
    }
    for within in [format!("{}/data", backups[0]), format!("{}/data/base.tar.gz", backups[2])] {
        Dump::export(&within, &[]).assert_is(&db.dump());
    }
    pg_arrow(&["wal", &catalog.home.join("moved")]).run().succeeds().prints(&["COMMIT"]);
    export(&catalog.home.join("moved")).fails_with(&["holds backups", &backups[2]]);

    // Before 3.13.2, Barman keeps the same file in the backup's folder.
    let id = backups[2].rsplit('/').next().unwrap();
    let (info, old_place) =
        (catalog.home.join(&format!("moved/meta/{id}-backup.info")), format!("{}/backup.info", backups[2]));
    let text = fs::read_to_string(&info).unwrap();
    fs::remove_file(info).unwrap();
    for (was, now, word) in
        [("status=DONE", "status=FAILED", "FAILED"), ("encryption=None", "encryption=gpg", "encrypted")]
    {
        fs::write(&old_place, text.replace(was, now)).unwrap();
        export(&backups[2]).fails_with(&[id, word]);
    }
}

#[test]
fn an_incremental_backup_is_refused_by_name() {
    on_versions_from(17, |_| {
        let catalog = Catalog::new();
        let full = catalog.back_up("backup_method=postgres", &[]);
        let incremental = catalog.back_up("backup_method=postgres", &["--incremental", "latest"]);
        export(&incremental).fails_with(&["incremental", full.rsplit('/').next().unwrap()]);
    });
}
