//! Text that is not valid in its encoding is named with its row, and can be taken as bytes.

use super::{archive, copied_rows, csv_rows, verify, with_readable_files};
use crate::harness::*;
use crate::slots::Slot;

const WORDS: &str = r#"
    CREATE TABLE words (id int PRIMARY KEY, word text, padded char(6), list text[], doc jsonb, label name);
    CREATE PROCEDURE add(id int, word text) LANGUAGE sql AS
        $$INSERT INTO words VALUES (id, word, word, ARRAY[word], jsonb_build_object(word, 1), word)$$;
    CALL add(1, 'tea'); CALL add(7, 'caf' || chr(233)); INSERT INTO words VALUES (8)"#;

const AS_BYTES: [&str; 5] = [
    "--cast=text=bytes",
    "--cast=words.padded=binary",
    "--cast=text[]=bytea",
    "--cast=jsonb=bytes",
    "--cast=name=bytes",
];

fn bytes(db: &Db) -> Vec<String> {
    let columns = ["word", "padded", "list", "doc", "label"]
        .map(|name| format!("convert_to(nullif(concat({name}), ''), getdatabaseencoding())"));
    copied_rows(db, &format!("SELECT id, {} FROM words", columns.join(", ")))
}

fn words(encoding: &str) -> Db {
    with_readable_files(Server::builder())
        .db_with(&format!("ENCODING {encoding} TEMPLATE template0"))
        .with(WORDS)
}

#[test]
fn a_latin_1_byte_in_sql_ascii_is_named_in_files_and_is_had_as_bytes() {
    let db = words("SQL_ASCII");
    let files = db.server().data_folder();
    let refusal = ["public.words", "\"word\"", "id = 7", "ctid (0,2)", "--cast public.words.word=bytes"];
    pg_arrow(&["export", &files, "-", "--format=csv"]).run().fails_with(&refusal);
    for source in [&files, &db.url()] {
        assert_eq!(csv_rows(source, "words", &AS_BYTES), bytes(&db));
    }
    let query = [
        "export",
        &db.url(),
        "-",
        "--format=csv",
        "--query=SELECT word FROM words WHERE id = 7",
        "--cast=text=bytes",
    ];
    assert_eq!(pg_arrow(&query).run().succeeds().stdout, "word\n\\x636166e9\n");
}

#[test]
fn such_bytes_reach_a_lake_and_a_slot_and_are_verified() {
    let db = words("SQL_ASCII");
    let (stored, streamed, physical) = (Folder::new(), Lake::new(&db), Lake::new(&db));
    let slot = Slot::of(db.on(db.server()), &AS_BYTES);
    archive(&db, &stored);
    let fed = Lake::from_url(stored.path());
    streamed.sync_with(&AS_BYTES);
    fed.sync_with(&AS_BYTES);
    physical.sync_with(&[&AS_BYTES[..], &["--base=physical"]].concat());
    db.run("CALL add(9, chr(252) || 'ber'); UPDATE words SET id = 70 WHERE id = 7");
    assert_eq!(slot.peek(&AS_BYTES)[0]["word"], "\\xfc626572");
    // A column that has no binary decoder turns the whole stream into text.
    for step in [
        "CREATE TABLE boxes (id int PRIMARY KEY, b box); CREATE TABLE keyless AS SELECT word FROM words",
        "CALL add(10, chr(255)); UPDATE keyless SET word = word || chr(254)",
    ] {
        db.run(step);
        archive(&db, &stored);
        for lake in [&streamed, &fed, &physical] {
            lake.sync();
            assert_eq!(csv_rows(lake.path(), "words", &[]), bytes(&db));
        }
    }
    [&streamed, &fed].iter().for_each(|lake| verify(&db.url(), lake));
    verify(stored.path(), &fed);
    let first = fed.commits()[0]["position"].as_str().unwrap().to_owned();
    let changes = ["changes", stored.path(), "-", "-t", "words", "--from", &first];
    pg_arrow(&changes).run().fails_with(&["public.words", "id = 9", "--cast public.words.word=bytes"]);
}

#[test]
fn a_byte_that_has_no_character_is_exported_and_not_streamed() {
    let db = words("WIN1252").with("CALL add(2, chr(129))");
    for source in [&db.server().data_folder(), &db.url()] {
        assert_eq!(csv_rows(source, "words", &AS_BYTES), bytes(&db));
    }
    Lake::new(&db).try_sync(&AS_BYTES).exits_with(2).says(&["cannot be streamed"]);
    assert!(db.slots().is_empty());
}
