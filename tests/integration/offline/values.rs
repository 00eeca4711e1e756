//! Names, types and values that are read from pages are those that the server gives.

use arrow_array::cast::AsArray;
use arrow_array::types::Int32Type;
use arrow_array::{Array, RecordBatch};

use crate::harness::*;

fn server() -> Server {
    Server::builder().setting("full_page_writes", "on").start()
}

/// The tables of an export by file, each with an integer as its first column.
#[track_caller]
fn export(source: &[&str], args: &[&str]) -> Vec<(String, RecordBatch)> {
    let out = Folder::new();
    pg_arrow(&["export", source[0], out.path(), "--format=arrow"])
        .args(&source[1..])
        .args(args)
        .run()
        .succeeds();
    let read = |name: String| {
        let reader =
            arrow_ipc::reader::FileReader::try_new(std::fs::File::open(out.join(&name)).unwrap(), None)
                .unwrap();
        let schema = reader.schema();
        let batches: Vec<_> = reader.map(Result::unwrap).collect();
        (name, arrow_select::concat::concat_batches(&schema, &batches).unwrap())
    };
    out.files().into_iter().filter(|name| name.ends_with(".arrow")).map(read).collect()
}

fn from_pages(db: &Db, args: &[&str]) -> Vec<(String, RecordBatch)> {
    db.run("CHECKPOINT");
    export(&[&db.server().data_folder(), "--database", db.name()], args)
}

#[track_caller]
pub fn assert_same_as_served(db: &Db, args: &[&str]) {
    let (found, expected) = (from_pages(db, args), export(&[&db.url()], args));
    assert!(!expected.is_empty() && found.iter().map(|file| &file.0).eq(expected.iter().map(|file| &file.0)));
    let mut differences = Vec::new();
    for ((name, found), (_, expected)) in found.iter().zip(&expected) {
        assert_eq!(found.schema().fields(), expected.schema().fields(), "{name}");
        assert!(found.num_rows() == expected.num_rows() && found.num_rows() > 0, "{name}");
        let [ours, theirs] = [found, expected].map(|batch| {
            let mut rows: Vec<usize> = (0..batch.num_rows()).collect();
            rows.sort_by_key(|&row| batch.column(0).as_primitive::<Int32Type>().value(row));
            rows
        });
        for (found, expected) in found.columns().iter().zip(expected.columns()) {
            let mut cells =
                ours.iter().zip(&theirs).map(|(a, b)| [found.slice(*a, 1), expected.slice(*b, 1)]);
            if let Some(cells) = cells.find(|[a, b]| a.to_data() != b.to_data()) {
                let [a, b] = cells.map(|cell| {
                    arrow_cast::display::array_value_to_string(&cell, 0)
                        .unwrap_or_else(|_| format!("{cell:?}"))
                });
                let same = a.chars().zip(b.chars()).take_while(|(a, b)| a == b).count();
                let [a, b] = [a, b]
                    .map(|text| text.chars().skip(same.saturating_sub(60)).take(200).collect::<String>());
                differences.push(format!("{name}\n   found: {a}\nexpected: {b}"));
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
fn every_type_in_every_stored_form_is_read_as_the_server_gives_it() {
    on_every_version(|version| {
        let db = server().db().with(include_str!("../samples.sql"));
        db.run(&format!("CALL fill_samples(0.{version}, 8); DROP SCHEMA maker CASCADE"));
        db.run(include_str!("values.sql"));
        let methods = db.value("SELECT string_agg(DISTINCT pg_column_compression(body), ' ') FROM stored");
        // Not every build of the older versions has lz4.
        assert!(methods == "lz4 pglz" || (methods == "pglz" && version < 18), "{methods}");
        assert_same_as_served(&db, &["-T", "as_text.of_isbn*"]);
    });
}

#[test]
fn text_is_converted_from_each_encoding_of_one_byte() {
    let server = server();
    let db = server.db_with("ENCODING LATIN1 TEMPLATE template0").with(
        r#"CREATE EXTENSION hstore; CREATE TYPE U&"\00e9" AS ENUM (U&'\00fc');
        CREATE TABLE U&"tabl\00e9" AS SELECT 1 AS id, U&'\00fc'::U&"\00e9" AS U&"\00f1", ARRAY[e, e] AS list,
            jsonb_build_object(e, e), hstore(e, e), (e || ':1 a')::tsvector, (e || ' & a')::tsquery, e::name,
            ('$.' || e)::jsonpath, '\xe9'::bytea, to_json(e)
        FROM chr(233) AS e"#,
    );
    assert_same_as_served(&db, &[]);

    for encoding in db.column("SELECT pg_encoding_to_char(n) FROM generate_series(8, 34) AS n") {
        let db = server.db_with(&format!("ENCODING {encoding} TEMPLATE template0")).with(
            "CREATE TABLE letters (id int, letter text);
            DO $$ BEGIN FOR byte IN 128..255 LOOP BEGIN
                PERFORM convert_to(chr(byte), 'UTF8');
                INSERT INTO letters VALUES (byte, chr(byte));
            EXCEPTION WHEN untranslatable_character THEN NULL; END; END LOOP; END $$",
        );
        assert_same_as_served(&db, &[]);
    }
}

#[test]
fn a_column_that_cannot_be_decoded_is_named_and_can_be_had_as_bytes_or_left_out() {
    let server = server();
    let db = server.db().with(
        "CREATE EXTENSION isn; CREATE TABLE books (id int, isbn isbn13, title text, pages numeric, price money);
        INSERT INTO books VALUES (1, '978-0-393-04002-9', repeat('title', 9000), 1.5, 2)",
    );
    let run = |db: &Db| {
        pg_arrow(&["export", &server.data_folder(), "-", "--format=csv", "--database", db.name()]).run()
    };
    run(&db).fails_with(&["isbn13", "--cast public.books.isbn=bytes", "--exclude-column public.books.isbn"]);
    assert_same_as_served(&db, &["--exclude-column=books.isbn", "--cast=numeric=float64"]);
    let (_, books) = &from_pages(&db, &["--cast=books.isbn=bytes", "--cast=text=bytes"])[0];
    // The extension keeps the thirteen digits above one bit.
    assert_eq!(books.column(1).as_binary::<i32>().value(0), (9_780_393_040_029_u64 << 1).to_le_bytes());
    assert_eq!(books.column(2).as_binary::<i32>().value(0), "title".repeat(9000).as_bytes());
    let served = pg_arrow(&["export", &db.url(), "-", "--format=csv", "--cast=books.isbn=bytes"]).run();
    served.exits_with(2).says(&["only where it is read from pages"]);

    // The server would not take a locale that the machine lacks.
    db.run(&format!("ALTER TABLE books DROP isbn; ALTER DATABASE {} SET lc_monetary = 'C'", db.name()));
    db.run("UPDATE pg_db_role_setting SET setconfig = '{lc_monetary=ja_JP.UTF-8}'");
    run(&db).fails_with(&["lc_monetary is ja_JP.UTF-8", "public.books.price=bytes"]);

    let db = server.db_with("ENCODING EUC_JP TEMPLATE template0").with("CREATE TABLE words (word text)");
    run(&db).fails_with(&["EUC_JP", "public.words.word"]);
    if server.version() >= 18 {
        let db = server.db().with("CREATE TABLE sums (id int, next int GENERATED ALWAYS AS (id ^ 2))");
        run(&db).fails_with(&["virtual generated column", "--exclude-column public.sums.next"]);
    }
}
