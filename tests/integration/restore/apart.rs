//! A restored server keeps off everything that is the original's.

use std::fs;

use super::{Source, room};
use crate::harness::*;

/// The names, sizes and times of all that is in a folder.
pub fn fingerprint(folder: &str) -> String {
    let mut find = std::process::Command::new("find");
    Process::spawn(find.args([folder, "-printf", "%p %s %T@\n"])).wait().succeeds().stdout
}

#[test]
fn it_does_not_archive_wait_for_standbys_or_use_the_originals_files() {
    let (outside, shipped) = room();
    let pid_file = format!("{}/pid", outside.socket_folder());
    let server =
        Server::builder().setting("archive_mode", "on").setting("external_pid_file", &pid_file).start();
    let data = server.data_folder();
    outside.write("outside.conf", "max_prepared_transactions = 20\n");
    outside.write(
        "hba.conf",
        "local all all trust\nhost all all 127.0.0.1/32 trust\nhost replication all 127.0.0.1/32 trust\n",
    );
    let added = format!(
        "Data_Directory '{data}'\ninclude = '{shipped}/outside.conf'\ninclude_dir 'conf.d' # more\n\
         hba_file = '{shipped}/hba.conf'\nsynchronous_commit = local\n"
    );
    server.write("postgresql.conf", fs::read_to_string(format!("{data}/postgresql.conf")).unwrap() + &added);
    fs::create_dir(format!("{data}/conf.d")).unwrap();
    server.write(
        "conf.d/a.conf",
        [b"# caf\xE9\nwork_mem = 7MB\n", format!("archive_command = 'cp %p {shipped}/%f'").as_bytes()]
            .concat(),
    );
    server.restart();
    let source = Source::of(
        server.db().with("CREATE TABLE t (id int); ALTER SYSTEM SET synchronous_standby_names = 'absent'"),
    );
    server.stop();
    let originals = || [&shipped, &data].map(|folder| fingerprint(folder));
    let before = originals();

    let restored = Server::vacant();
    let said = source.restore(&restored.data_folder(), &[]).run().succeeds();
    said.says(&["outside.conf", "archive_command", "data_directory", "hba.conf, as the original does"]);
    restored.start();
    let db = source.db.on(&restored);
    db.run("SET synchronous_commit = on; INSERT INTO t VALUES (1); SELECT pg_switch_wal(); CHECKPOINT");
    for (name, value) in [
        ("archive_mode", "off"),
        ("data_directory", &restored.data_folder()),
        ("work_mem", "7MB"),
        ("max_prepared_transactions", "20"),
    ] {
        assert_eq!(db.value(&format!("SHOW {name}")), value);
    }
    assert_eq!(db.value("SELECT count(*) FROM pg_replication_slots"), "0");
    assert!(originals() == before && !fs::exists(pid_file).unwrap());
}

#[test]
fn a_subscription_takes_nothing_from_its_publisher() {
    let publisher = Db::private("CREATE TABLE t (id int PRIMARY KEY); CREATE PUBLICATION p FOR TABLE t");
    let subscribe = format!(
        "CREATE SUBSCRIPTION s CONNECTION '{}' PUBLICATION p WITH (copy_data = false)",
        publisher.url()
    );
    let source = Source::of(Db::private(&format!("CREATE TABLE t (id int PRIMARY KEY); {subscribe}")));
    source.db.server().stop();
    publisher.run("INSERT INTO t VALUES (1)");
    let restored = source.boot(&[]);
    assert_eq!(
        restored.value("SELECT count(*) FROM pg_stat_activity WHERE backend_type LIKE 'logical%'"),
        "0"
    );
    source.db.server().start();
    source.db.wait_for("SELECT count(*) = 1 FROM t");
    assert_eq!(restored.value("SELECT count(*) FROM t"), "0");
}

#[test]
fn it_starts_when_the_originals_settings_were_not_in_its_data_directory() {
    let db = Db::private("CREATE TABLE t (id int); BEGIN; INSERT INTO t VALUES (1); PREPARE TRANSACTION 'p'");
    for name in ["postgresql.conf", "pg_hba.conf", "pg_ident.conf"] {
        fs::remove_file(format!("{}/{name}", db.server().data_folder())).unwrap();
    }
    let (source, restored) = (Source::of(db), Server::vacant());
    source
        .restore(&restored.data_folder(), &[])
        .run()
        .succeeds()
        .says(&["default settings", "only peer logins"]);
    restored.start();
    restored.stop();
    restored.write("pg_hba.conf", "local all all trust");
    restored.start();
    assert_eq!(source.db.on(&restored).value("COMMIT PREPARED 'p'; SELECT id FROM t"), "1");
}

#[test]
fn rules_for_logins_are_kept_only_if_they_are_known_to_be_the_originals() {
    let db = Db::private("");
    let hba = format!("{}/pg_hba.conf", db.server().data_folder());
    db.run(&format!(
        "ALTER SYSTEM SET hba_file = '{hba}'; ALTER SYSTEM SET unix_socket_directories = '/gone'"
    ));
    let (source, rules) = (Source::of(db), fs::read_to_string(&hba).unwrap());
    let (near, far) = (Folder::new(), Folder::new());
    source
        .restore(near.path(), &[])
        .run()
        .succeeds()
        .says(&["Turned off: hba_file, unix_socket_directories"]);
    assert_eq!(near.read("pg_hba.conf"), rules);
    fs::remove_file(&hba).unwrap();
    source.restore(far.path(), &[]).run().succeeds().says(&["only peer logins"]);
    assert_eq!([far.read("pg_hba.conf.unused"), far.read("pg_hba.conf")], [&rules, "local all all peer\n"]);
}

#[test]
fn tablespaces_go_inside_unless_they_are_mapped() {
    let rooms = [room(), room(), room(), room()];
    let [a, b, new_a, new_b] = [0, 1, 2, 3].map(|at| rooms[at].1.as_str());
    let create = |name: &str, place: &str| {
        format!(
            "SET allow_in_place_tablespaces = on; CREATE TABLESPACE {name} LOCATION '{place}';
                 CREATE TABLE {name} TABLESPACE {name} AS SELECT 1 AS id;"
        )
    };
    let source = Source::of(Db::private(&(create("a", a) + &create("c", ""))));
    source.db.run(&(create("b", b) + &create("d", "")));
    source.archive(&[]);
    let oid =
        |name: &str| source.db.value(&format!("SELECT oid FROM pg_tablespace WHERE spcname = '{name}'"));

    let (by_folder, by_oid) = (format!("{a}/={new_a}"), format!("{}={new_b}", oid("b")));
    let out = Folder::new();
    for (mapping, words) in [(format!("{a}={a}"), "is not empty"), (format!("/nowhere={new_b}"), b)] {
        source.restore(out.path(), &["--tablespace-mapping", &mapping]).run().fails_with(&[words]);
    }
    let restored = source.boot(&["--tablespace-mapping", &by_folder, "--tablespace-mapping", &by_oid]);
    restored.dump().assert_is(&source.db.dump());
    let inside = |name| format!("{}/tablespaces/{}", restored.server().data_folder(), oid(name));
    assert_eq!(
        restored.column(
            "SELECT pg_tablespace_location(oid) FROM pg_tablespace WHERE oid >= 16384 ORDER BY spcname"
        ),
        [new_a, new_b, &inside("c"), &inside("d")]
    );
}
