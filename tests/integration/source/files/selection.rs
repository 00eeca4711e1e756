//! One table or column that the files cannot give does not keep the rest from being read.

use super::archive;
use crate::harness::*;

fn tables_in(list: &serde_json::Value) -> Vec<&str> {
    list.as_array().into_iter().flatten().map(|entry| entry["table"].as_str().unwrap()).collect()
}

#[test]
fn an_unlogged_table_is_listed_and_a_column_without_a_decoder_is_exit_3() {
    let db = Db::private("CREATE TABLE t AS SELECT 1 AS id; CREATE UNLOGGED TABLE cache AS SELECT 1 AS id");
    let stored = Folder::new();
    archive(&db, &stored);
    let run = |command: &str, args: &[&str]| {
        pg_arrow(&[command, stored.path(), Folder::new().path(), "--json"]).args(args).run()
    };
    for command in ["export", "changes"] {
        let manifest = run(command, &[]).succeeds().says(&["public.cache", "unlogged"]).json();
        assert_eq!(tables_in(&manifest["not_synced"]), ["public.cache"]);
        run(command, &["-t", "*"]).exits_with(3).says(&["public.cache", "unlogged"]);
        run(command, &["-t", "cache"]).exits_with(1).says(&["public.cache", "unlogged"]);
    }
    let lake = Lake::from_url(stored.path());
    let report = lake.sync_with(&["--json"]).says(&["public.cache", "unlogged"]).json();
    assert_eq!(report["left_out"], serde_json::json!(["public.cache"]));

    db.run("CREATE EXTENSION isn; CREATE TABLE books AS SELECT 1 AS id, '978-0-393-04002-9'::isbn13 AS isbn");
    archive(&db, &stored);
    let way_out = ["public.books", "--cast public.books.isbn=bytes", "--exclude-column public.books.isbn"];
    let out = Folder::new();
    let manifest = pg_arrow(&["export", stored.path(), out.path(), "--format=csv", "--json"]).run();
    assert_eq!(tables_in(&manifest.exits_with(3).says(&way_out).json()["left_out"]), ["public.books"]);
    assert_eq!([out.read("public.t.csv"), out.read("public.books.csv")], ["id\n1\n"; 2]);
    assert_eq!(run("changes", &[]).exits_with(3).says(&way_out).json()["rows"], 1);
    run("export", &["-t", "books"]).exits_with(1).says(&way_out);
    let fresh = Lake::from_url(stored.path());
    fresh.try_sync(&[]).exits_with(3).says(&way_out);
    assert_eq!(fresh.dump().tables(), ["public.t"]);

    // A table that the lake has is not given up in silence.
    db.run("DROP TABLE books; ALTER TABLE t SET UNLOGGED");
    archive(&db, &stored);
    for _ in 0..2 {
        lake.try_sync(&[]).exits_with(3).says(&["public.t", "unlogged"]);
    }
}
