//! Connection strings, their defaults, passwords, and the choice among hosts.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use super::{Client, WHO, chmod, closed_port, discreet, psql_is_at_least, query};
use crate::harness::{Db, PgBouncer, Server, on_every_version};

static SERVER: LazyLock<Server> = LazyLock::new(with_passwords);

fn with_passwords() -> Server {
    let server = Server::builder()
        .hba("host all postgres 127.0.0.1/32 trust")
        .hba("host all clear 127.0.0.1/32 password")
        .hba("host all old 127.0.0.1/32 md5")
        .hba("host all ann,odd,accent 127.0.0.1/32 scram-sha-256")
        .hba("local all ann scram-sha-256")
        .start();
    server.admin().run(
        r#"CREATE ROLE ann LOGIN PASSWORD 'hunter2';
           CREATE ROLE clear LOGIN PASSWORD 'hunter2';
           CREATE ROLE odd LOGIN PASSWORD 'hunter2 :/?@''\%&=';
           CREATE ROLE accent LOGIN PASSWORD 'hunter2ªé';
           CREATE ROLE stranger LOGIN;
           SET password_encryption = md5;
           CREATE ROLE old LOGIN PASSWORD 'hunter2';
           CREATE DATABASE ann;
           CREATE DATABASE "a b/é""#,
    );
    server
}

#[test]
fn every_password_method_works_on_every_version() {
    on_every_version(|_| {
        let server = with_passwords();
        let client = Client::of(&server);
        for user in ["ann", "clear", "old"] {
            client.connects(&format!("user={user} password=hunter2"), user);
            let words = ["127.0.0.1", "password authentication failed", "came from the connection string"];
            client.fails(&format!("user={user} password=hunter22"), &words);
        }
    });
}

#[test]
fn urls_and_pairs_mean_what_they_mean_to_psql() {
    let (mut client, port) = (Client::of(&SERVER), SERVER.port());
    let folder = SERVER.socket_folder();
    for (source, word) in [
        ("postgres://".to_owned(), "postgres postgres"),
        (format!("postgresql://ann:hunter2@localhost:{port}/ann"), "ann ann"),
        ("postgres://odd:hunter2%20%3A%2f%3F%40'%5C%25%26%3D@/a%20b%2F%C3%A9".into(), "odd a b/é"),
        ("postgres://nobody@/nowhere?user=ann&password=hunter2&dbname=ann&".into(), "ann ann"),
        (format!("postgres:///ann?host={folder}"), "unix"),
        (format!("postgres://{}:{port}", folder.replace('/', "%2F")), "unix"),
        (format!("postgres://[::ffff:127.0.0.1]:{port}"), "plain"),
        (format!("host={folder} sslmode=verify-full"), "unix"),
        (r"user = odd  password='hunter2 :/?@\'\\%&='dbname=a\ b/é".into(), "odd a b/é"),
        ("user=accent password=hunter2ªé".into(), "accent"),
        ("user=accent password=hunter2aé".into(), "accent"),
        (
            "user=nobody user=postgres client_encoding=LATIN1 keepalives_idle=5 keepalives_count=2".into(),
            "plain",
        ),
        ("host=db.example hostaddr=127.0.0.1 keepalives=0 tcp_user_timeout=9000".into(), "plain"),
    ] {
        client.connects(&source, word);
    }
    client.unset("PGDATABASE").set("PGPASSWORD", "hunter2").connects("user=ann", "ann ann");
}

#[test]
fn a_malformed_string_is_refused_without_showing_its_password() {
    let client = Client::of(&SERVER);
    for (source, word) in [
        ("postgres://ann:hunter2%zz@/", "percent"),
        ("postgres://ann:hunter2%00@/", "percent"),
        ("postgres://ann:hunter2/x@127.0.0.1/ann", "%2F"),
        ("postgres://127.0.0.1:hunter2", "port"),
        ("postgres://ann:hunter2@[::1/ann", "IPv6"),
        ("postgres://?password=x&hunter2", "\"=\""),
        ("postgres://?password=x&hunter2=y", "unknown keyword"),
        ("postgres://ann:hunter2@/ann?sslmoed=require", "sslmoed"),
        ("user=ann password=x hunter2", "quote"),
        ("user=ann password='hunter2", "never closed"),
        ("user= password=hunter2", "other connection settings"),
        ("user=ann;password=hunter2", "other connection settings"),
        ("hots=x user=ann", "hots"),
        ("sslmode=''", "verify-full"),
        ("connect_timeout=soon", "whole number"),
        ("port=1,2", "each host"),
        ("hostaddr=localhost", "numeric"),
        ("gssencmode=require krbsrvname=none", "not supported"),
    ] {
        discreet(client.export(source, WHO).run()).fails_with(&[word]).exits_with(2);
        // psql would go looking for Kerberos, or for a host named by the password's first half.
        if !matches!(word, "not supported" | "%2F") {
            client.psql(source).exits_with(2);
        }
    }
}

#[test]
fn the_password_file_is_read_as_psql_reads_it() {
    if !psql_is_at_least(15) {
        return;
    }
    let (mut client, port) = (Client::of(&SERVER), SERVER.port());
    let lines = format!(
        "# *:*:*:ann:no\n\nelsewhere:*:*:ann:no\n*:1:*:ann:no\n\\*:*:*:ann:no\n*:*:*:ann\n\
         127.0.0.1:{port}:postgres:ann:hunter2\r\n*:*:*:odd:hunter2 \\:/?@'\\\\%&=:more\n\
         db.example:*:*:clear:hunter2\n*:*:*:*:stale"
    );
    let file = client.home.write(".pgpass", lines);
    client.connects("user=ann", "ann");
    client.connects("user=odd", "odd");
    client.connects("user=clear host=db.example hostaddr=127.0.0.1", "clear");
    client.fails("user=ann dbname=ann", &["authentication failed", &file]);
    client.set("PGPASSWORD", "wrong").fails("user=ann", &["PGPASSWORD"]);
    client.connects("user=ann password=hunter2", "ann");
    chmod(&file, 0o640);
    client.unset("PGPASSWORD").fails("user=ann", &["chmod 600", "none was given"]);
    client.home.write("other", format!("{}:*:*:*:hunter2", SERVER.socket_folder()));
    client.set("PGPASSFILE", "other").connects(&format!("user=ann host={}", SERVER.socket_folder()), "unix");
    client.home.write("other", "\u{feff}*:*:*:*:hunter2\r\n");
    client.export("user=ann", WHO).run().succeeds();
}

#[test]
fn a_service_yields_to_the_string_and_beats_the_environment() {
    if !psql_is_at_least(15) {
        return;
    }
    let mut client = Client::of(&SERVER);
    let services = "[shopping]\nbad line\n[shop]\r\n # why\n  user=ann\nuser=old\npassword=hunter2\ndbname=ann\n\
                    [broken]\npassword hunter2\n[nested]\nservice=shop";
    client.home.write(".pg_service.conf", services);
    client.home.write("etc/pg_service.conf", "[shop]\nuser=nobody\n[shared]\ndbname=ann\n");
    client.home.write("mine", "[shop]\nuser=clear\npassword=hunter2");
    client.connects("service=shop", "ann ann");
    client.connects("postgres:///postgres?service=shop", "ann postgres");
    client.connects("service=shared", "postgres ann");
    client.fails("service=absent", &["\"absent\"", ".pg_service.conf"]);
    client.fails("service=broken", &["line 10"]);
    client.fails("service=nested", &["line 12"]);
    client.set("PGSERVICE", "shop").connects("postgres://", "ann ann");
    client.set("PGSERVICEFILE", "mine").connects("postgres://", "clear postgres");
    client.set("PGSERVICEFILE", "absent").fails("service=shared", &["absent"]);
}

#[test]
fn options_and_the_application_name_reach_the_server() {
    let mut client = Client::of(&SERVER);
    let sql =
        "SELECT concat_ws(' ', current_setting('application_name'), current_setting('my.own', true), 'é')";
    client.export("postgres://", sql).run().succeeds().prints(&["pg_arrow é"]);
    client.set("PGAPPNAME", "nightly").set("PGOPTIONS", "-c my.own=7 -c client_encoding=LATIN1");
    client
        .set("PGCLIENTENCODING", "LATIN1")
        .export("postgres://", sql)
        .run()
        .succeeds()
        .prints(&["nightly 7 é"]);
}

#[test]
fn with_no_host_the_socket_is_found_in_tmp() {
    let server = Server::private();
    server.stop();
    server.start_with_sockets_in(&format!("{},/tmp", server.socket_folder()));
    Client::of(&server).export("host=''", WHO).run().succeeds().prints(&[&format!("{} unix", server.port())]);
}

#[test]
fn require_auth_refuses_other_methods() {
    if !psql_is_at_least(16) {
        return;
    }
    let mut client = Client::of(&SERVER);
    client.set("PGPASSWORD", "hunter2");
    for (user, method) in
        [("postgres", "none"), ("clear", "password"), ("old", "md5"), ("ann", "scram-sha-256")]
    {
        client.connects(&format!("user={user} require_auth=gss,{method}"), user);
        client.connects(&format!("user={user} require_auth=!gss"), user);
        client.fails(&format!("user={user} require_auth=!{method}"), &["require_auth", method]);
        client.fails(&format!("user={user} require_auth=gss"), &["require_auth", method]);
    }
    client.fails("require_auth=none,!md5", &["require_auth"]);
}

#[test]
fn the_password_command_runs_when_asked_and_is_never_shown() {
    let client = Client::of(&SERVER);
    let run =
        |source, command| discreet(client.export(source, WHO).args(&["--password-command", command]).run());
    run("user=postgres", "echo run >> runs").succeeds();
    assert_eq!(client.home.files(), [""; 0]);
    run("user=ann password=stale", "echo hunter2 >&2; printf 'hunter2\\r\\n'").succeeds().prints(&["ann"]);
    run("user=ann", "echo hunter22").fails_with(&["authentication failed", "--password-command"]);
    run("user=ann", "echo hunter2; echo hunter2 >&2; exit 7").fails_with(&["--password-command failed", "7"]);
    run("user=ann", "hunter2").fails_with(&["--password-command failed", "127"]);
    run("user=ann", "true").fails_with(&["printed no password"]);
    run("user=ann", "yes hunter2").fails_with(&["more than a password"]);
}

#[test]
fn a_refused_login_names_the_server_the_cause_and_the_way_out() {
    let client = Client::of(&SERVER);
    let place = format!("127.0.0.1:{}", SERVER.port());
    client.fails("dbname=absent", &[&place, "\"absent\" does not exist", "psql --list"]);
    client.fails("user=stranger", &[&place, "no pg_hba.conf entry", "reload"]);
    client.fails("user=ann", &[&place, "asks for a password", "--password-command"]);
    client.fails("sslmode=require", &[&place, "does not offer TLS", "ssl = on"]);
    client.fails("postgres://?ssl=true", &["does not offer TLS"]);
    client.fails("user=ann password=hunter2 channel_binding=require", &[&place, "channel_binding"]);
    let (_held, port) = closed_port();
    client.fails(&format!("port={port}"), &[&format!("127.0.0.1:{port}"), "nothing is listening", "running"]);
    client.fails(&format!("host={}", client.home.path()), &[".s.PGSQL.", "nothing is listening"]);
}

#[test]
fn the_host_is_chosen_as_psql_chooses() {
    let primary = Server::private();
    let standby = primary.standby();
    let (client, (_held, closed)) = (Client::of(&primary), closed_port());
    let hosts = |ports: &[u16], wanted: &str| {
        let hosts: Vec<_> = ports.iter().map(|port| format!("127.0.0.1:{port}")).collect();
        format!("postgres://{}?target_session_attrs={wanted}", hosts.join(","))
    };
    let (primary, standby) = (primary.port(), standby.port());
    for (ports, wanted, reached) in [
        ([closed, standby, primary], "any", standby),
        ([closed, standby, primary], "primary", primary),
        ([standby, closed, primary], "read-write", primary),
        ([primary, closed, standby], "read-only", standby),
        ([primary, closed, standby], "standby", standby),
        ([primary, closed, standby], "prefer-standby", standby),
        ([closed, primary, closed], "prefer-standby", primary),
    ] {
        client.connects(&hosts(&ports, wanted), &reached.to_string());
    }
    client.fails(&hosts(&[closed, standby], "primary"), &["is a standby", "nothing is listening"]);
    client.fails(
        &(hosts(&[SERVER.port(), primary], "any") + "&user=ann&password=x"),
        &["authentication failed"],
    );

    let random = hosts(&[primary, standby], "any") + "&load_balance_hosts=random";
    let mut seen = BTreeSet::new();
    let mut runs = (0..40).map(|_| client.export(&random, WHO).run().succeeds().stdout);
    assert!(runs.any(|answer| seen.insert(answer) && seen.len() == 2), "{seen:?}");
}

#[test]
fn pgbouncer_takes_our_startup_message() {
    let db = Db::new("");
    let pooler = PgBouncer::start(&db, 2);
    let url = pooler.url() + "?target_session_attrs=primary";
    query(&url, "SELECT current_database()").run().succeeds().prints(&[db.name()]);
    query(&pooler.url().replace(db.name(), "absent"), WHO)
        .run()
        .fails_with(&["no such database", "psql --list"]);
}
