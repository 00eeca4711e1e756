//! A generated value that depends on the settings of the session that wrote it.

use crate::harness::*;

#[test]
fn a_replaced_version_is_right_or_refused_whatever_settings_its_writer_had() {
    // The body of the function, the writer's settings, and whether the value is the same under all.
    let cases = [
        ("$1::date::text", "TimeZone = 'America/Lima'", false),
        ("extract(minute FROM $1)::text", "TimeZone = 'Asia/Kolkata'", false),
        ("($1 AT TIME ZONE 'UTC')::text", "DateStyle = German", false),
        ("current_setting('app.tenant', true)", "app.tenant = 'a'", false),
        ("to_char($1 AT TIME ZONE 'UTC', 'YYYY-MM-DD')", "TimeZone = 'America/Lima'", true),
    ];
    // No row survives; or one does with the same inputs, from a session with other settings.
    let replacements = ["DELETE FROM {table}", "UPDATE {table} SET at = at"];
    on_every_version(|version| {
        let db = Db::new("");
        let mut tables = Vec::new();
        for (case, (body, settings, is_same)) in cases.into_iter().enumerate() {
            db.run(&format!(
                "CREATE FUNCTION f{case}(timestamptz) RETURNS text IMMUTABLE LANGUAGE plpgsql AS $$BEGIN RETURN {body}; END$$"
            ));
            for (way, replacement) in replacements.into_iter().enumerate() {
                let table = format!("t{case}_{way}");
                db.run(&format!(
                    "CREATE TABLE {table} (id int PRIMARY KEY, at timestamptz, a text GENERATED ALWAYS AS (f{case}(at)) STORED)"
                ));
                tables.push((replacement.replace("{table}", &table), table, settings, is_same));
            }
        }
        let lake = Lake::new(&db);
        lake.sync();
        let from = lake.position();
        let mut stored = Vec::new();
        for (replacement, table, settings, _) in &tables {
            db.run(&format!(
                "SET {settings}; INSERT INTO {table} VALUES (1, '2026-01-01 02:00+00'); RESET ALL"
            ));
            stored.push(db.value(&format!("SELECT a FROM {table}")));
            db.run(replacement);
        }
        assert_eq!(lake.sync_with(&["--json"]).json()["rows_copied"], 0);
        assert_same_tables(&db, &lake);
        for ((_, table, _, is_same), stored) in tables.iter().zip(stored) {
            let changes = lake.command("changes", &["-", "--format=csv", "--from", &from, "-t", table]).run();
            if *is_same || version >= 18 {
                changes.succeeds().prints(&[&format!(",{stored},I,")]);
            } else {
                changes.fails_with(&["column a", "depends on the session"]);
            }
        }
    });
}
