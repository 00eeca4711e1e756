//! A virtual generated column is computed from files exactly as the server computes it, or is refused by name.

use super::{archive, verify, with_readable_files};
use crate::harness::*;

/// Each input is drawn from its own list. `compute` makes a table with the rows for which an expression does
/// not fail, unless the server refuses the expression.
const INPUTS: &str = r#"
    CREATE FUNCTION pick(VARIADIC choices text[]) RETURNS text LANGUAGE sql VOLATILE AS
        'SELECT choices[floor(random() * (cardinality(choices) + 1)) + 1]';
    CREATE FUNCTION number() RETURNS text LANGUAGE sql VOLATILE AS $$
        SELECT pick('0', '1', '-1', '2.5', '-0.5', '3.50', '10000', '0.0001', '9999.9999', '1e-20', '123456789012345678901234.5',
            'NaN', 'Infinity', '-Infinity', '-0', (random() * 200 - 100)::text, round((random() * 1e6)::numeric, 2)::text,
            (random() * 10 ^ (random() * 40 - 20))::text, (random() * 9)::text, round((random() * 50)::numeric, 1)::text) $$;
    CREATE FUNCTION word() RETURNS text LANGUAGE sql VOLATILE AS $$
        SELECT pick('', ' ', 'a', 'A b ', '  Ab,cd,,e', U&'Stra\00dfe \00c9\0130\03a3\039f\03a3 \0416\00b5\00ff', U&'\65e5\672c\+01f600', '12', ' -7 ', '0x1F', '1_000',
            '1.50', '2e3', 't', 'OFF', 'a%', '_b%', 'a\_', ',', 'nan', '{A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11}', repeat('ab', 3000)) $$;
    CREATE FUNCTION moment() RETURNS text LANGUAGE sql VOLATILE AS $$
        SELECT pick('2000-01-01', '1999-12-31 23:59:59.5', '0044-03-15 12:00 BC', 'infinity', '-infinity', '2024-02-29 01:02:03',
            ('1990-01-01'::timestamp + random() * interval '50 years')::text) $$;
    CREATE TABLE inputs AS SELECT id,
        pick('0', '1', '2', '-1', '-3', '7', '32767', '-32768')::int2 AS s,
        pick('0', '1', '2', '3', '-1', '-2', '100', '2147483647', '-2147483648')::int AS i,
        pick('0', '5', '-9', '16777217', '9007199254740993', '9223372036854775807', '-9223372036854775808')::int8 AS l,
        number()::real AS r, number()::float8 AS f, number()::numeric AS n, number()::numeric AS m,
        word() AS t, word()::varchar AS v, word()::char(4) AS c, pick('t', 'f')::bool AS b,
        moment()::date AS d, moment()::timestamp AS p, pick('{}', '{1,NULL,3}', '[0:1]={2,7}', '{{1},{2}}')::int[] AS a,
        pick('1.50', '"a"', 'null', 'true', '[]', '[1, "a", null, {"a": 2}]', '{"a": {"a": [0, 2.5]}, "12": "x\"y", "": false}',
            '{"a": 12, "t": null}', '{"a": "7", ",": [[3]]}')::jsonb AS j
    FROM generate_series(1, 40) AS id;
    CREATE PROCEDURE compute(name text, type text, expression text) LANGUAGE plpgsql AS $$
    DECLARE row inputs; kept int[]; BEGIN
        EXECUTE format('CREATE TABLE %I (LIKE inputs, result %s GENERATED ALWAYS AS (%s))', name, type, expression);
        EXECUTE format('INSERT INTO %I TABLE inputs', name);
        BEGIN EXECUTE format('SELECT count(result::text) FROM %I', name); RETURN; EXCEPTION WHEN data_exception OR feature_not_supported THEN END;
        FOR row IN TABLE inputs LOOP BEGIN
            EXECUTE format('SELECT result FROM %I WHERE id = %s', name, row.id);
            kept := kept || row.id;
        EXCEPTION WHEN data_exception OR feature_not_supported THEN END; END LOOP;
        EXECUTE format('DELETE FROM %I WHERE id <> ALL (%L)', name, coalesce(kept, '{}'));
    END $$"#;

/// For each type: its letter, its name, its columns, and the forms of its expressions, which `;` parts. `$x`
/// is an expression of the type with that letter.
const GRAMMAR: [(char, &str, &str, &str); 9] = [
    (
        'i',
        "int",
        "i;s::int",
        "$i + $i;$i - 1;$i * s;$i / $i;$i % $i;-$i;abs($i);s + s;$i & 6;$i | s;$i # 5;$l::int;$f::int;$n::int;\
      $t::int;$b::int;$j::int;length($t);length(c);octet_length($t);strpos($t, $t);$d - $d;cardinality(a);a[$i];\
      array_length(a, $i);jsonb_array_length($j);$i::int2;mod($i, 3)",
    ),
    ('l', "int8", "l", "$l + $i;$l - $l;$l * $i;$l / $i;$l % $l;$i::int8;$n::int8;$f::int8;$t::int8"),
    (
        'f',
        "float8",
        "f;r::float8",
        "$f + $f;$f - r;$f * $f;$f / $f;r * r;r / 3::real;r + r;-$f;abs($f);round($f);ceil($f);floor($f);trunc($f);\
      sign($f);sqrt($f);$l::float8;$l::real;$n::float8;$n::real;$f::real;$t::float8;$j::float8;$f * $i;date_part('year', $d)",
    ),
    (
        'n',
        "numeric",
        "n;m",
        "$n + $n;$n - $n;$n * $n;$n / $n;$n / $i;$i / 7.0;$n % $n;$n * 1.20;-$n;abs($n);sign($n);round($n);round($n, 2);\
      round($n, s % 9);trunc($n, 1);trunc($n);ceil($n);floor($n);$n::numeric(8, 2);$n::numeric(5, -2);$f::numeric;r::numeric;$l::numeric;\
      $t::numeric;$j::numeric;extract(year FROM $d);extract(month FROM $p);extract(day FROM $d);extract(quarter FROM $d);\
      extract(dow FROM $d);extract(isodow FROM $p);extract(hour FROM $p);extract(minute FROM $p);extract(epoch FROM $p - $p)",
    ),
    (
        't',
        "text",
        "t;v::text;c::text",
        "$t || $t;$t || ' ' || v;$t || $i;$n || $t;$t || $b;$f::text;r::text;$n::text;$l::text;$b::text;$j::text;$t::uuid::text;\
      $t::varchar(3);$t::char(5);lower($t);upper($t);lower($t COLLATE pg_c_utf8) COLLATE \"default\";upper($t COLLATE pg_c_utf8) COLLATE \"default\";\
      lower($t COLLATE pg_unicode_fast) COLLATE \"default\";upper($t COLLATE pg_unicode_fast) COLLATE \"default\";\
      lower($t COLLATE unicode) COLLATE \"default\";upper($t COLLATE unicode) COLLATE \"default\";\
      lower($t COLLATE libc) COLLATE \"default\";upper($t COLLATE libc) COLLATE \"default\";\
      left($t, $i);right($t, s);substr($t, $i);substring($t FROM s FOR $i);trim($t);ltrim($t, $t);rtrim($t);reverse($t);\
      lpad($t, s % 9, $t);rpad($t, 5);replace($t, left($t, 2), 'x');split_part($t, ',', $i);$j ->> 'a';$j ->> $t;$j ->> $i;$j #>> '{a,a,-1}';\
      $j #>> '{}';jsonb_typeof($j);CASE $i WHEN 1 THEN 'one' WHEN s THEN $t END",
    ),
    (
        'b',
        "bool",
        "b",
        "$b AND $b;$b OR $b;NOT $b;$i < $l;$i = $i;$f >= $f;r <> $f;$n <= $n;$n = $i;$t = $t;$t > $t;c = 'a';c < 'b';$d > $d;$p = $p;$b > $b;\
      $t IS NULL;a IS NOT NULL;$b IS TRUE;$b IS NOT FALSE;$b IS UNKNOWN;$n IS DISTINCT FROM $n;$t IS NOT DISTINCT FROM $t;\
      $i IN (1, 2, NULL);v NOT IN ('a', '12');$i = ANY (a);$i < ALL (a);$t = ANY ('{a,t}');$n BETWEEN 0 AND 10;$t LIKE 'a%';\
      $t NOT LIKE '%_b%';$t LIKE v;starts_with($t, $t);$j ? $t;$t::bool;$i::bool;$j::bool",
    ),
    ('j', "jsonb", "j", "$j -> 'a';$j -> $t;$j -> $i;$j #> '{3,a}'"),
    ('d', "date", "d", "$d + $i;$d - s;$p::date"),
    ('p', "timestamp", "p", "$d::timestamp"),
];

/// Forms of every type, whose letter takes the place of `?`.
const OF_ANY_TYPE: &str =
    "COALESCE($?, $?);CASE WHEN $b THEN $? ELSE $? END;NULLIF($?, $?);GREATEST($?, $?);LEAST($?, $?, $?)";

fn forms(letter: char) -> Vec<String> {
    let own = GRAMMAR.iter().find(|kind| kind.0 == letter).unwrap().3;
    let shared = OF_ANY_TYPE.split(';').take(if letter == 'j' { 2 } else { 5 });
    own.split(';')
        .map(str::to_owned)
        .chain(shared.map(|form| form.replace('?', &letter.to_string())))
        .collect()
}

/// Fills the form's gaps with expressions that nest up to `depth` deep.
fn fill(form: &str, depth: u32, random: &mut fastrand::Rng) -> String {
    let mut pieces = form.split('$');
    let mut filled = pieces.next().unwrap().to_owned();
    for piece in pieces {
        let &(letter, name, columns, _) = GRAMMAR.iter().find(|kind| piece.starts_with(kind.0)).unwrap();
        let inner = match random.u32(0..=depth) {
            0 => random.choice(columns.split(';').collect::<Vec<_>>()).unwrap().to_owned(),
            _ => fill(&random.choice(forms(letter)).unwrap(), depth - 1, random),
        };
        filled += &format!("(({inner})::{name}){}", &piece[1..]);
    }
    filled
}

#[test]
fn seeded_expressions_give_what_the_server_gives() {
    on_versions_from(18, |_| {
        let seed = std::env::var("PG_ARROW_TEST_SEED").map_or(1, |seed| seed.parse().unwrap());
        let mut random = fastrand::Rng::with_seed(seed);
        let db = with_readable_files(Server::builder()).db();
        db.run(&format!("CREATE COLLATION libc (LOCALE = 'C.UTF-8'); SELECT setseed(0.{seed}); {INPUTS}"));
        let mut expressions = Vec::new();
        for (letter, name, ..) in GRAMMAR {
            for form in forms(letter) {
                expressions.extend([0, 2].map(|depth| (name, fill(&form, depth, &mut random))));
            }
        }
        let call = |(at, (name, expression)): (usize, &(&str, String))| {
            format!("CALL compute('e{at}', '{name}', $e${expression}$e$);")
        };
        db.run(&expressions.iter().enumerate().map(call).collect::<String>());

        let out = Folder::new();
        pg_arrow(&["export", &db.server().data_folder(), out.path(), "--format=csv"]).run().succeeds();
        let copy = |at| format!("SELECT '<table>'; COPY (TABLE e{at}) TO STDOUT (FORMAT csv, HEADER);");
        let served = db.try_run(&(0..expressions.len()).map(copy).collect::<String>()).succeeds().stdout;
        let mut differences = Vec::new();
        let mut rows = 0;
        for (at, theirs) in served.split("<table>\n").skip(1).enumerate() {
            let ours = out.read(&format!("public.e{at}.csv"));
            assert_eq!(ours.lines().count(), theirs.lines().count());
            rows += ours.lines().count() - 1;
            let first = ours.lines().zip(theirs.lines()).find(|(ours, theirs)| ours != theirs);
            let shorten = |line: &str| line.replace("abab", "");
            differences.extend(first.map(|(ours, theirs)| {
                format!("{}\n   found: {}\nexpected: {}", expressions[at].1, shorten(ours), shorten(theirs))
            }));
        }
        assert!(differences.is_empty(), "seed {seed}:\n{}", differences.join("\n"));
        assert!(rows > 25 * expressions.len(), "only {rows} rows were compared");
    });
}

#[test]
fn what_could_differ_is_refused_by_name_and_a_row_that_fails_is_named() {
    on_versions_from(18, |_| {
        let db = with_readable_files(Server::builder()).db().with(
            r#"CREATE TABLE t (id int PRIMARY KEY, word text, next bigint GENERATED ALWAYS AS (id + 1),
                hash text GENERATED ALWAYS AS (md5(word)), cube float8 GENERATED ALWAYS AS (id ^ 3),
                turkish text GENERATED ALWAYS AS (lower(word COLLATE "tr-x-icu")),
                is_early bool GENERATED ALWAYS AS (word < 'b' COLLATE unicode));
            CREATE TABLE shares (id int PRIMARY KEY, share int GENERATED ALWAYS AS (10 / (id - 2)));
            INSERT INTO t VALUES (1, 'I'); INSERT INTO shares VALUES (1), (2)"#,
        );
        let export = |args: &[&str]| {
            pg_arrow(&["export", &db.server().data_folder(), "-", "--format=csv"]).args(args).run()
        };
        let refused = [
            "md5",
            "^",
            "lower under the collation",
            "< under the collation",
            "--exclude-column public.t.hash",
        ];
        assert_eq!(export(&["-T", "shares"]).exits_with(3).says(&refused).stdout, "id,word,next\n1,I,2\n");
        export(&["-t", "shares"]).exits_with(1).says(&[
            "\"share\"",
            "id = 2",
            "divides by zero",
            "--exclude-column",
        ]);
        export(&["-t", "t", "--exclude-column=t.word"])
            .fails_with(&["computed from word, which is excluded"]);
    });
}

#[test]
fn a_lake_follows_a_virtual_column_through_an_archive() {
    on_versions_from(18, |_| {
        let db = Db::private(
            "CREATE TABLE t (id int PRIMARY KEY, total numeric(8, 2) GENERATED ALWAYS AS (price * 1.2), price numeric);
             CREATE TABLE plain (id int); INSERT INTO t (id, price) VALUES (1, 9.99), (2, NULL); INSERT INTO plain VALUES (1)",
        );
        let stored = Folder::new();
        archive(&db, &stored);
        let lake = Lake::from_url(stored.path());
        lake.sync_with(&["--formats=none", "--cast=numeric=text"]);
        for step in [
            "UPDATE t SET price = 5 WHERE id = 2; INSERT INTO t (id, price) VALUES (3, 1); DELETE FROM t WHERE id = 1",
            "ALTER TABLE t ALTER total SET EXPRESSION AS (price * 2); ALTER TABLE plain ADD n int DEFAULT 4",
            "ALTER TABLE plain ADD sum int GENERATED ALWAYS AS (id + n); UPDATE t SET price = 6 WHERE id = 3",
            "UPDATE plain SET id = 7",
        ] {
            db.run(step);
            archive(&db, &stored);
            lake.sync();
            assert_same_tables(&db, &lake);
        }
        verify(&db.url(), &lake);
        let physical = Lake::new(&db);
        let said = physical.sync_with(&["-t", "t", "--base=physical", "--cast=numeric=text"]).stderr;
        assert!(!said.contains("instead"), "{said}");
        physical.dump().assert_is(&db.dump().only(&["public.t"]));
    });
}
