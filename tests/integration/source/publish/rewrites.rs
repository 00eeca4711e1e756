//! A rewrite that another migration hides never gives the feed a stale TOAST value.

use super::*;

const DOCS: &str = "CREATE TABLE p (id int PRIMARY KEY, n int, body text) PARTITION BY LIST (id);
                    ALTER TABLE p ALTER body SET STORAGE EXTERNAL; CREATE TABLE p1 PARTITION OF p DEFAULT;
                    INSERT INTO p VALUES (1, 1, incompressible(3000))";
const REWRITE: &str = "ALTER TABLE p ALTER body TYPE text USING body || 'x'";
const UPDATE: &str = "UPDATE p SET n = n + 1";
const REATTACH: &str = "ALTER TABLE p DETACH PARTITION p1; ALTER TABLE p ATTACH PARTITION p1 DEFAULT";

#[test]
fn an_update_after_it_is_refused() {
    let (db, lake) = synced(DOCS);
    let changes_of = |statements: &[&str]| {
        let start = lake.position();
        statements.iter().for_each(|sql| db.run(sql));
        lake.sync();
        lake.command("changes", &[Folder::new().path(), "--from", &start]).run()
    };
    changes_of(&["VACUUM FULL p", UPDATE, REATTACH]).succeeds();
    changes_of(&[REWRITE, UPDATE, REATTACH]).fails_with(&["lack values of the column body"]);
    let retype = "ALTER TABLE p ALTER body TYPE varchar USING body || 'y'";
    changes_of(&[UPDATE, REWRITE, UPDATE, retype]).fails_with(&["lack values of the column body"]);
    assert_same_tables(&db, &lake);
}
