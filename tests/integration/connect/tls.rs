//! Every `sslmode`, and which certificates pass.

use super::authority::{AUTHORITY, Certificates, P256};
use super::{Client, chmod, psql_is_at_least};
use crate::harness::{Server, wait_until};

const RULES: &str = "hostssl all secure 127.0.0.1/32 trust
                     hostnossl all open 127.0.0.1/32 trust
                     hostssl all holder 127.0.0.1/32 cert
                     host all ann 127.0.0.1/32 scram-sha-256
                     host all postgres 127.0.0.1/32 trust";

/// A server whose certificate is for `db.example`, from the authority `root`.
struct Site {
    server: Server,
    files: Certificates,
    client: Client,
}

impl Site {
    fn start() -> Option<Self> {
        // Before 15 psql pays no heed to HOME.
        if !psql_is_at_least(15) {
            return None;
        }
        let files = Certificates::new();
        files.issue("root", "root", "root", AUTHORITY);
        files.issue("server", "db.example", "root", "");
        let mut builder =
            Server::builder().hba(RULES).setting("ssl", "on").setting("ssl_ca_file", "root.crt");
        for file in ["root.crt", "server.crt", "server.key"] {
            builder = builder.file(file, files.read(&[file]));
        }
        let server = builder.start();
        server.admin().run(
            "CREATE USER secure; CREATE USER open; CREATE USER holder; CREATE USER ann PASSWORD 'hunter2'",
        );
        let mut client = Client::of(&server);
        client.set("PGHOST", "db.example").set("PGHOSTADDR", "127.0.0.1").set("PGGSSENCMODE", "disable");
        Some(Self { server, files, client })
    }

    /// Makes the server present a chain, its own certificate first.
    fn serve(&self, chain: &[&str]) {
        let pem: String = chain.iter().map(|name| self.files.read(&[&format!("{name}.crt")])).collect();
        self.server.write("server.crt", pem);
        self.server.write("server.key", self.files.read(&[&format!("{}.key", chain[0])]));
        // Without this the server would complete the chain by itself.
        let admin = self.server.admin();
        let before = admin.value("ALTER SYSTEM SET ssl_ca_file = ''; SELECT clock_timestamp(); DO $$BEGIN PERFORM pg_reload_conf(); END$$");
        wait_until("the server reloaded", || {
            admin.value(&format!("SELECT pg_conf_load_time() > '{before}'")) == "t"
        });
        assert!(!self.server.log().contains("was not reloaded"), "{}", self.server.log());
    }

    fn trust(&self, files: &[&str]) {
        self.client.home.write(".postgresql/root.crt", self.files.read(files));
    }
}

#[test]
fn each_sslmode_encrypts_and_falls_back_as_in_psql() {
    let Some(site) = Site::start() else { return };
    let client = &site.client;
    for (source, word) in [
        ("sslmode=disable", "plain"),
        ("sslmode=allow", "plain"),
        ("sslmode=allow user=secure", "TLS"),
        ("user=postgres", "TLSv1.3"),
        ("sslmode=prefer user=open", "plain"),
        ("sslmode=require sslsni=0", "TLS"),
        ("sslmode=require ssl_max_protocol_version=TLSv1.2", "TLSv1.2"),
        ("user=ann password=hunter2 channel_binding=require", "TLS"),
        ("user=ann password=hunter2 channel_binding=disable", "TLS"),
    ] {
        client.connects(source, word);
    }
    client.fails("sslmode=disable user=secure", &["pg_hba.conf", "sslmode"]);
    client.fails("sslmode=require user=open", &["pg_hba.conf"]);
    client.fails("channel_binding=require", &["channel_binding"]);
    client.fails("user=ann password=hunter22", &["authentication failed"]);
    client.fails("sslmode=verify-ca", &["no root certificate", "sslrootcert"]);
    client.fails("sslmode=verify-full sslrootcert=absent.crt", &["absent.crt"]);
    client.only_psql_connects("sslmode=require sslrootcert=absent.crt", &["absent.crt"]);
    client.only_psql_connects("sslrootcert=absent.crt", &["absent.crt"]);

    site.trust(&["root.crt"]);
    client.connects("sslmode=verify-full", "TLS");
    client.connects("sslmode=verify-full ssl_max_protocol_version=TLSv1.2", "TLSv1.2");
    client.connects("sslmode=verify-ca host=other.example", "TLS");
    client.fails("sslmode=verify-full host=other.example", &["\"db.example\"", "\"other.example\""]);

    // The same name as the real root, with another key.
    site.files.issue("other", "root", "other", AUTHORITY);
    site.trust(&["other.crt"]);
    client.fails("sslmode=verify-ca", &["not trusted", "sslrootcert"]);
    client.fails("sslmode=require", &["not trusted"]);
    client.connects("sslmode=prefer", "plain").says(&["without TLS", "not trusted"]);
    site.files.issue("other", "other", "other", AUTHORITY);
    site.trust(&["other.crt", "root.crt"]);
    client.connects("sslmode=verify-full", "TLS");
    site.trust(&["server.key"]);
    client.fails("sslmode=require", &["root.crt", "no certificate"]);
}

#[test]
fn the_newer_keywords_work_as_in_psql() {
    let Some(mut site) = psql_is_at_least(17).then(Site::start).flatten() else { return };
    site.client.connects("sslmode=require sslnegotiation=direct", "TLS");
    site.client.fails("sslnegotiation=direct", &["sslmode=require"]);
    site.client.fails("sslcertmode=require", &["sslcertmode"]);
    site.client.fails("sslrootcert=system", &["not trusted"]);
    site.client.set("SSL_CERT_FILE", &site.files.path("root.crt"));
    site.client.connects("sslrootcert=system", "TLS");
    site.client.fails("sslrootcert=system host=other.example", &["not for"]);
    site.client.fails("sslrootcert=system sslmode=require", &["verify-full"]);
    site.files.issue("holder", "holder", "root", "");
    site.client
        .set("PGSSLCERT", &site.files.path("holder.crt"))
        .set("PGSSLKEY", &site.files.path("holder.key"));
    site.client.connects("user=holder sslcertmode=require", "CN=holder");
    site.client.fails("user=holder sslcertmode=disable", &["certificate"]);
}

#[test]
fn host_names_match_as_in_psql() {
    let Some(site) = Site::start() else { return };
    site.trust(&["root.crt"]);
    let cases: [(&str, &str, &[&str], &[&str]); 5] = [
        (
            "*.db.example",
            "",
            &["a.db.example", "A.DB.example"],
            &["db.example", "a.b.db.example", "adb.example"],
        ),
        (
            "db.example",
            "DNS:one.example, DNS:*.two.example",
            &["one.example", "a.two.example"],
            &["db.example"],
        ),
        ("db.example", "IP:127.0.0.1, IP:::1", &["db.example", "127.0.0.1", "0::1"], &["127.0.0.2"]),
        ("127.0.0.1", "DNS:db.example", &["127.0.0.1", "db.example"], &["localhost"]),
        ("127.0.0.1", "IP:127.0.0.2", &["127.0.0.2"], &["127.0.0.1"]),
    ];
    for (common_name, others, good, bad) in cases {
        let extensions = if others.is_empty() { String::new() } else { format!("subjectAltName = {others}") };
        site.files.issue("named", common_name, "root", &extensions);
        site.serve(&["named"]);
        for host in good {
            site.client.connects(&format!("sslmode=verify-full host={host}"), "TLS");
        }
        for host in bad {
            site.client.fails(&format!("sslmode=verify-full host={host}"), &["not for", host]);
        }
    }
}

#[test]
fn a_self_signed_certificate_is_its_own_root_with_each_kind_of_key() {
    let Some(site) = Site::start() else { return };
    let p384 = P256.replace("256", "384");
    for (key, options, extensions) in [
        ("rsa:2048", "", AUTHORITY),
        ("rsa:2048", "-md sha512 -sigopt rsa_padding_mode:pss", "basicConstraints = CA:false"),
        (&p384, "-md sha384", ""),
        (P256, "-md sha512", ""),
    ] {
        site.files.issue_with("own", "db.example", "own", extensions, key, options);
        site.serve(&["own"]);
        site.client.fails(
            &format!("sslmode=verify-ca sslrootcert={}", site.files.path("root.crt")),
            &["not trusted"],
        );
        site.trust(&["own.crt"]);
        for version in ["TLSv1.2", "TLSv1.3"] {
            let login = "sslmode=verify-full user=ann password=hunter2 channel_binding=require";
            site.client.connects(&format!("{login} ssl_max_protocol_version={version}"), version);
        }
    }
}

#[test]
fn a_pinned_certificate_passes_beside_a_root_of_the_same_name() {
    let Some(site) = Site::start() else { return };
    site.files.issue(
        "own",
        "db.example",
        "own",
        "subjectAltName = DNS:db.example\nsubjectKeyIdentifier = hash\nauthorityKeyIdentifier = keyid:always",
    );
    site.files.issue(
        "namesake",
        "db.example",
        "namesake",
        &format!("{AUTHORITY}\nsubjectKeyIdentifier = hash"),
    );
    site.serve(&["own"]);
    site.trust(&["namesake.crt", "own.crt"]);
    site.client.connects("sslmode=verify-full", "TLS");
}

#[test]
fn a_chain_must_lead_to_a_root_through_authorities() {
    let Some(site) = Site::start() else { return };
    let (files, client, full) = (&site.files, &site.client, "sslmode=verify-full");
    files.issue("middle", "middle", "root", AUTHORITY);
    files.issue("leaf", "db.example", "middle", "");
    site.serve(&["leaf"]);
    site.trust(&["root.crt"]);
    client.fails(full, &["CN=middle", "not trusted"]);
    site.trust(&["middle.crt", "root.crt"]);
    client.connects(full, "TLS");
    site.serve(&["leaf", "root", "middle"]);
    for alone in ["middle.crt", "leaf.crt"] {
        site.trust(&[alone]);
        client.fails(full, &["not trusted"]);
    }
    site.trust(&["root.crt"]);
    client.connects(full, "TLS");

    let authority = |more: &str| format!("{AUTHORITY}\n{more}");
    let expired = "-startdate 20200101000000Z -enddate 20200102000000Z";
    let future = "-startdate 20900101000000Z -enddate 20900102000000Z";
    let addressed = "subjectAltName = DNS:db.example, IP:10.1.0.1";
    for (middle, middle_options, leaf, leaf_options, problem) in [
        (String::new(), "", "", "", Some("no authority")),
        ("basicConstraints = CA:false".into(), "", "", "", Some("no authority")),
        (authority("keyUsage = digitalSignature"), "", "", "", Some("no authority")),
        (authority(""), expired, "", "", Some("expired")),
        (authority(""), "", "", expired, Some("expired")),
        (authority(""), "", "", future, Some("not valid before")),
        (authority(""), "", "extendedKeyUsage = clientAuth", "", Some("not meant for a server")),
        (authority(""), "", "keyUsage = cRLSign", "", Some("not meant for a server")),
        (authority(""), "", "1.2.3.4 = critical, ASN1:NULL", "", Some("1.2.3.4")),
        (
            authority("keyUsage = keyCertSign"),
            "",
            "1.2.3.4 = ASN1:NULL\nextendedKeyUsage = serverAuth",
            "",
            None,
        ),
        (authority("nameConstraints = critical, permitted;DNS:example"), "", addressed, "", None),
        (authority("nameConstraints = permitted;DNS:b.example"), "", "", "", Some("may not vouch")),
        (authority("nameConstraints = excluded;DNS:.example"), "", addressed, "", Some("may not vouch")),
        (authority("nameConstraints = permitted;IP:10.1.0.0/255.255.0.0"), "", addressed, "", None),
        (
            authority("nameConstraints = permitted;IP:10.2.0.0/255.255.0.0"),
            "",
            addressed,
            "",
            Some("may not vouch"),
        ),
    ] {
        files.issue_with("middle", "middle", "root", &middle, P256, middle_options);
        files.issue_with("leaf", "db.example", "middle", leaf, P256, leaf_options);
        site.serve(&["leaf", "middle"]);
        match problem {
            Some(problem) => client.fails(full, &[problem]),
            None => client.connects(full, "TLS"),
        };
    }

    files.issue("upper", "upper", "root", &format!("{AUTHORITY}, pathlen:0"));
    files.issue("middle", "middle", "upper", AUTHORITY);
    files.issue("leaf", "db.example", "middle", "");
    site.serve(&["leaf", "middle", "upper"]);
    client.fails(full, &["CN=upper", "more authorities"]);
}

#[test]
fn a_revoked_certificate_is_refused() {
    let Some(site) = Site::start() else { return };
    let (files, client, full) = (&site.files, &site.client, "sslmode=verify-full");
    files.issue("middle", "middle", "root", AUTHORITY);
    files.issue("leaf", "db.example", "middle", "");
    site.serve(&["leaf", "middle"]);
    site.trust(&["root.crt"]);
    files.revoke("server", "root");
    let (clean_root, clean_middle) = (files.list("root"), files.list("middle"));
    let with_lists = |lists: &[&str]| client.home.write(".postgresql/root.crl", lists.concat());
    with_lists(&[&clean_root, &clean_middle]);
    client.connects(full, "TLS");
    with_lists(&[&clean_root]);
    client.fails(full, &["no current revocation list"]);
    files.issue("other", "middle", "other", AUTHORITY);
    with_lists(&[&clean_root, &files.list("other")]);
    client.fails(full, &["no current revocation list"]);
    files.revoke("leaf", "middle");
    with_lists(&[&clean_root, &files.list("middle")]);
    client.fails(full, &["CN=db.example", "revoked"]);
    files.revoke("middle", "root");
    client.home.write("named.crl", files.list("root") + &clean_middle);
    client.fails("sslmode=require sslcrl=named.crl", &["CN=middle", "revoked"]);
    client.only_psql_connects("sslmode=verify-full sslcrl=absent.crl", &["absent.crl"]);

    for (issuer, list) in [("root", files.list("root")), ("middle", clean_middle)] {
        let hash = files.openssl(issuer, &format!("x509 -noout -subject_hash -in {issuer}.crt"));
        client.home.write(&format!("lists/{}.r0", hash.trim()), list);
    }
    client.fails("sslmode=verify-full sslcrldir=lists", &["CN=middle", "revoked"]);
}

#[test]
fn webpki_judges_ordinary_chains_and_the_fallback_never_overrules_it() {
    let Some(mut site) = Site::start() else { return };
    site.client.set("RUST_LOG", "debug");
    site.trust(&["root.crt"]);
    let (files, client, full) = (&site.files, &site.client, "sslmode=verify-full");
    let named = "subjectAltName = DNS:db.example";
    let serve = |middle: &str, leaf: &str| {
        files.issue("middle", "middle", "root", &format!("{AUTHORITY}\n{middle}"));
        files.issue("leaf", "db.example", "middle", leaf);
        site.serve(&["leaf", "middle"]);
    };
    // webpki takes every constraint on subjects for violated.
    let subjects = "excluded;dirName:others\n[others]\nCN = other";
    serve(&format!("nameConstraints = {subjects}"), named);
    client.connects(full, "TLS").says(&["valid by libpq's rules"]);
    serve(&format!("nameConstraints = excluded;DNS:db.example, {subjects}"), named);
    client.fails(full, &["may not vouch"]);
    // Only webpki sees that the wildcard also covers an excluded name.
    serve("nameConstraints = excluded;DNS:other.db.example", &format!("{named}, DNS:*.db.example"));
    client.only_psql_connects(full, &["invalid chain", "NameConstraintViolation"]);

    serve("", named);
    client.connects(full, "TLS").says(&["webpki has verified"]);
    let clean = files.list("root") + &files.list("middle");
    files.revoke("leaf", "middle");
    client.home.write("named.crl", files.list("root") + &files.list("middle"));
    client.fails("sslmode=verify-full sslcrl=named.crl", &["CN=db.example", "revoked"]);
    client.home.write("named.crl", clean);
    client.connects("sslmode=verify-full sslcrl=named.crl", "TLS").says(&["webpki has verified"]);

    // The leaf's issuer has the right name and another key.
    files.issue("forged", "middle", "root", AUTHORITY);
    site.serve(&["leaf", "forged"]);
    client.fails(full, &["not trusted"]);

    // webpki does not look at a root's dates.
    let expired = "-startdate 20200101000000Z -enddate 20200102000000Z";
    files.issue_with("old", "old", "old", AUTHORITY, P256, expired);
    files.issue("leaf", "db.example", "old", named);
    site.serve(&["leaf"]);
    site.trust(&["old.crt"]);
    client.fails(full, &["CN=old", "expired"]);
}

#[test]
fn a_client_certificate_logs_in() {
    let Some(site) = Site::start() else { return };
    let (files, client, login) = (&site.files, &site.client, "user=holder sslmode=require");
    client.fails(login, &["client certificate", "sslcert"]);
    files.issue("middle", "middle", "root", AUTHORITY);
    files.issue_with("holder", "holder", "middle", "", "rsa:2048", "");
    client.home.write(".postgresql/postgresql.crt", files.read(&["holder.crt", "middle.crt"]));
    client.fails(login, &["has no key"]);
    let key = client.home.write(".postgresql/postgresql.key", files.read(&["holder.key"]));
    client.connects(login, "CN=holder");
    client.connects(&format!("{login} ssl_max_protocol_version=TLSv1.2"), "CN=holder");
    client.connects("sslmode=require sslcert=absent.crt", "TLS");
    client.fails(&format!("{login} sslkey={}", files.path("root.key")), &["not the key of"]);
    chmod(&key, 0o644);
    client.fails(login, &["postgresql.key", "chmod 600"]);

    files.openssl("root", "pkcs8 -topk8 -nocrypt -in holder.key -outform DER -out holder.der");
    files.openssl("root", "pkey -in holder.key -aes128 -passout pass:hunter2 -out holder.locked");
    client.connects(&format!("{login} sslkey={}", files.path("holder.der")), "CN=holder");
    let locked = format!("{login} sslpassword=hunter2 sslkey={}", files.path("holder.locked"));
    client.only_psql_connects(&locked, &["encrypted", "openssl pkey"]);

    files.issue("forged", "holder", "forged", "");
    let forged = format!("{login} sslcert={} sslkey={}", files.path("forged.crt"), files.path("forged.key"));
    client.fails(&forged, &["refused the client's certificate", "ssl_ca_file"]);
}

#[test]
fn rows_of_any_size_come_through_tls_whole() {
    let Some(site) = Site::start() else { return };
    let sql = "SELECT repeat(md5(n::text), CASE n WHEN 5000 THEN 200000 ELSE 1 + n % 7 END) AS value \
               FROM generate_series(1, 20000) n";
    let ours = site.client.export("sslmode=require", sql).run().succeeds();
    assert!(ours.stdout.lines().skip(1).eq(site.server.admin().column(sql)));
}
