//! pgvector's values are read from every source, as their text or as lists of floats.

use super::{archive, copied_rows, csv_rows, verify, with_readable_files};
use crate::harness::*;
use crate::offline::values::assert_same_as_served;
use crate::slots::Slot;

const ITEMS: &str = "
    CREATE EXTENSION vector;
    CREATE DOMAIN embedding AS vector(2);
    CREATE TABLE items (id int PRIMARY KEY, long vector, half halfvec(3), short embedding);
    INSERT INTO items VALUES (1, '[1,-0,1e-7,1e20,1234567,0.1]', '[0.1,65504,6e-8]', '[1,2]'), (2, NULL, NULL, NULL);
    INSERT INTO items SELECT 3, array_agg(sin(n)) FROM generate_series(1, 1536) AS n;
    CREATE TABLE keyless AS SELECT short FROM items";

const CHANGES: &str = "
    INSERT INTO items SELECT id + 10, long, half, short FROM items WHERE id < 10;
    UPDATE items SET short = '[3,4.5]' WHERE id = 3; DELETE FROM items WHERE id = 2; UPDATE keyless SET short = '[5,6]'";

const AS_LISTS: [&str; 2] = ["--cast=vector=float32[]", "--cast=halfvec=float32[]"];
const LISTS: &str = "SELECT id, long::real[], half::real[], short::real[] FROM items";

fn items() -> Db {
    with_readable_files(Server::builder().pgvector()).db().with(ITEMS)
}

#[test]
fn vectors_are_read_from_pages_as_the_server_gives_them() {
    let db = items().with(
        "DROP TABLE keyless; CREATE TABLE others (id int, sparse sparsevec(100000), many vector(2)[], embeddings embedding[], halves halfvec[]);
         INSERT INTO others VALUES (1, '{1:0.1,100000:-2e9}/100000', '{\"[1,2]\",NULL}', '{\"[3,4]\"}', '{[1],\"[2,3]\"}'),
            (2, '{}/100000', '{}', NULL, NULL);
         CREATE SCHEMA other;
         CREATE TYPE other.vector;
         CREATE FUNCTION other.vector_in(cstring) RETURNS other.vector LANGUAGE internal STRICT AS 'textin';
         CREATE FUNCTION other.vector_out(other.vector) RETURNS cstring LANGUAGE internal STRICT AS 'textout';
         CREATE TYPE other.vector (INPUT = other.vector_in, OUTPUT = other.vector_out);
         CREATE TABLE other.namesake AS SELECT 1 AS id, 'north'::other.vector AS heading",
    );
    assert_same_as_served(&db, &["-T", "other.namesake"]);
    assert_same_as_served(&db, &[&["-T", "other.namesake"][..], &AS_LISTS].concat());
    Dump::export(&db.url(), &[]).assert_is(&db.dump());
    let namesake = ["export", &db.server().data_folder(), "-", "-t", "other.namesake"];
    pg_arrow(&namesake).run().fails_with(&["no decoder", "other.vector"]);
}

#[test]
fn a_vector_becomes_a_list_from_every_source() {
    let db = items();
    let (stored, plain, cast, physical) = (Folder::new(), Lake::new(&db), Lake::new(&db), Lake::new(&db));
    let slot = Slot::of(db.on(db.server()), &[&AS_LISTS[..], &["-t", "items"]].concat());
    archive(&db, &stored);
    let fed = Lake::from_url(stored.path());
    plain.sync();
    cast.sync_with(&AS_LISTS);
    fed.sync_with(&AS_LISTS);
    assert!(
        !physical
            .sync_with(&[&AS_LISTS[..], &["--base=physical", "-t", "items"]].concat())
            .stderr
            .contains("instead")
    );
    db.run(CHANGES);
    archive(&db, &stored);

    let expected = copied_rows(&db, LISTS);
    plain.sync();
    assert_same_tables(&db, &plain);
    for source in [&db.url(), plain.path(), stored.path()] {
        assert_eq!(csv_rows(source, "items", &AS_LISTS), expected);
    }
    for lake in [&cast, &fed, &physical] {
        lake.sync();
        assert_eq!(csv_rows(lake.path(), "items", &[]), expected);
        verify(&db.url(), lake);
    }
    verify(stored.path(), &fed);
    let out = Folder::new();
    pg_arrow(&["export", &db.url(), &out.join("items.parquet"), "-t", "items"])
        .args(&AS_LISTS)
        .run()
        .succeeds();
    let summary =
        format!("SELECT typeof(half), half[2], len(long) FROM '{}' WHERE id = 1", out.join("items.parquet"));
    assert_eq!(duckdb(&summary), [["FLOAT[]", "65504.0", "6"]]);
    assert_eq!(slot.peek(&AS_LISTS)[0]["short"], serde_json::json!([1.0, 2.0]));

    // A column that has no binary decoder turns the whole stream into text.
    db.run("CREATE TABLE sparse (id int PRIMARY KEY, v sparsevec); INSERT INTO sparse VALUES (1, '{1:1}/2')");
    cast.sync();
    db.run("UPDATE items SET long = '[7,8e-9]', half = '[1,2,0.3]' WHERE id = 1");
    cast.sync();
    assert_eq!(csv_rows(cast.path(), "items", &[]), copied_rows(&db, LISTS));
    pg_arrow(&["export", &db.url(), "-", "-t", "sparse", "--cast=sparsevec=float32[]"])
        .run()
        .exits_with(2)
        .says(&["halfvec"]);
}
