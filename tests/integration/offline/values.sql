-- What samples.sql leaves out: the ways in which a value can be stored, and the types that only pages make hard.
CREATE FUNCTION noise(length int) RETURNS text LANGUAGE sql AS $$
    SELECT left(string_agg(md5(n::text), ''), length) FROM generate_series(0, length / 32) AS n
$$;
CREATE TYPE wrapped AS (gone int8, body text, flag bool);
CREATE TABLE stored (id int, body text, raw bytea, doc jsonb, list int8[], wrapped wrapped, number numeric);
ALTER TABLE stored ALTER raw SET STORAGE EXTERNAL;
CREATE PROCEDURE store(first int) LANGUAGE sql AS $$
    INSERT INTO stored
    SELECT first + size * 2 + times / 40, body, body::bytea,
           (SELECT jsonb_object_agg(n, jsonb_build_array(n / 7.0, left(body, n % 5), '{}'::jsonb, NULL, n > 3))
            FROM generate_series(1, least(size, 300)) AS n),
           ARRAY(SELECT nullif(n % 9, 0) FROM generate_series(1, size) AS n), ROW(1, body, true)::wrapped,
           ('0' || repeat('7', size) || '.' || repeat('3', size / 9))::numeric
    FROM unnest('{0,125,126,127,128,2500,30000}'::int[]) AS size, unnest('{1,40}'::int[]) AS times,
         repeat(noise(size / (1 + times / 4)), times) AS body;
    -- A field that is already compressed stays so.
    INSERT INTO stored (id, wrapped) SELECT id + 1000000, ROW(2, body, false)::wrapped FROM stored WHERE id - first < 100000 AND id >= first;
$$;
CALL store(0);
-- To lz4, if the server was built with it.
SELECT set_config(name, enumvals[cardinality(enumvals)], false) FROM pg_settings WHERE name = 'default_toast_compression';
CALL store(100000);
ALTER TYPE wrapped DROP ATTRIBUTE gone, ADD ATTRIBUTE later date;
INSERT INTO stored (id, doc) VALUES (-1, (repeat('[{"a":', 2000) || '"\u0001\b\f\u007f"' || repeat('}]', 2000))::jsonb);

CREATE TABLE altered (id int, a int2, b text, c float8, twice int GENERATED ALWAYS AS (id * 2) STORED);
INSERT INTO altered VALUES (1, 1, 'one', 1), (2, NULL, NULL, NULL);
ALTER TABLE altered DROP b, ADD n int8 DEFAULT 7, ADD t text DEFAULT 'old', ADD long text DEFAULT repeat('long', 3000),
    ADD list int[] DEFAULT '{1,NULL}', ADD m mood DEFAULT 'sad', ADD d numeric(5, 2) DEFAULT 'NaN', ADD none_yet uuid,
    ADD pair of_text_pair DEFAULT '(a,{b})', ADD b name DEFAULT 'again', ADD dropped text DEFAULT 'dropped';
ALTER TABLE altered ALTER t SET DEFAULT 'new', DROP dropped;
INSERT INTO altered (id, n) VALUES (3, NULL);

CREATE TABLE parted (id int, label text, amount numeric(9, 2)) PARTITION BY RANGE (id);
CREATE TABLE parted_low PARTITION OF parted FOR VALUES FROM (0) TO (10);
CREATE TABLE parted_high (amount numeric(9, 2), gone bool, id int);
INSERT INTO parted_high VALUES (1.5, true, 10);
ALTER TABLE parted_high DROP gone, ADD label text DEFAULT 'own';
ALTER TABLE parted ATTACH PARTITION parted_high FOR VALUES FROM (10) TO (20);
INSERT INTO parted VALUES (1, 'low', 2), (11, 'high', 3);

CREATE SCHEMA "order";
CREATE TYPE "order"."Left" AS ENUM ('b');
BEGIN;
ALTER TYPE "order"."Left" ADD VALUE 'a' BEFORE 'b';
COMMIT;
CREATE DOMAIN "user" AS varchar(3)[];
CREATE TABLE spelled (
    id int, a "order"."Left"[], b "user", c bpchar, d "bit", e char, f bit, g varbit(3), h time(0), i timetz(2),
    j timestamp(3)[], k timestamptz(6), l interval(2), m interval year, n interval day to second(1), o numeric(4),
    p interval year to month, q interval second, r varchar, s json[], t refcursor, u altered
);
INSERT INTO spelled (id, a, b, t, u) SELECT id, '{a,b}', '{x}', 'cursor', altered FROM altered;

CREATE TABLE others (id int, lseg lseg, path path, circle circle, cube cube, oids oidvector, txids txid_snapshot, xml xml);
INSERT INTO others VALUES
(1, '(0,1.5,-2,1e30)', '[(0,0),(1,2)]', '<(1,2),3>', '(1,2),(3,4)', '1 4294967295', '3:9:4,5', E'<?xml version="1.0"?>\n<a/>'),
(2, NULL, '((0,0),(1,2),(3,4))', NULL, '(1,2)', '', NULL, E'<?xml version = ''1.1'' encoding="UTF-8" ?>\n<a/>'),
(3, NULL, NULL, NULL, '()', NULL, NULL, E'\n<a/>'),
(4, NULL, NULL, NULL, NULL, NULL, NULL, '<?xml-stylesheet href="a"?><a/>');
CREATE TABLE trees AS SELECT oid::int AS id, adbin FROM pg_attrdef;

CREATE TABLE queries AS SELECT id::int, query::tsquery FROM unnest(ARRAY[
    'a:ABCD & b:*C | !c', '(a | b) & !(c & d) & !!e', 'a <-> (b <2> c)', '(a <0> b) <-> c', $$'it''s' <-> '\\' <-> !(a <-> b)$$,
    'a & (b & c) | (d | e)', repeat('a | ', 250) || 'b'
]) WITH ORDINALITY AS given (query, id);

CREATE TABLE paths AS SELECT id::int, path::jsonpath FROM unnest(ARRAY[
    '$.a.*.**.**{2}.**{1 to last}.**{last}.**{last to 3}[*][1, 2 to last - 1]."b\n"', '$x + -$.a * (2 - 1.50) / +$.b % 3',
    '$ ? (@.a == null && (@ != true || !(@ < false)) && (@ >= "a") is unknown || exists (@.b ? (@ <= 1)))',
    '$ ? (@ starts with "ab" && @.a + 1 like_regex "^a" flag "ismq" && @ like_regex "b")', '(1).type()', '(1.5).abs() - (1 - $)',
    '$.size().floor().ceiling().double().keyvalue().datetime().datetime("HH24")', '($.a + 1).b', '-(-$.a).b', '($ > 1).type()',
    '1 + ($.a * 2).b', '"a".b', '(true).c', '($ like_regex "a").type()'
] || CASE WHEN current_setting('server_version_num')::int >= 170000 THEN ARRAY[
    '$.bigint().boolean().date().decimal().decimal(4).decimal(4, -2).integer().number().string()',
    '$.time().time(1).time_tz(2).timestamp().timestamp_tz(3)'
] END) WITH ORDINALITY AS given (path, id);

CREATE TABLE referring (
    id int, class regclass[], type regtype[], proc regproc[], procedure regprocedure[], oper regoper[], operator regoperator[],
    schema regnamespace[], role regrole[], config regconfig[], dictionary regdictionary[], collations regcollation[], acl aclitem[]
);
CREATE ROLE "a role";
INSERT INTO referring SELECT 1,
    ARRAY(SELECT oid FROM pg_class) || '{0,1}', ARRAY(SELECT oid FROM pg_type), ARRAY(SELECT oid FROM pg_proc),
    ARRAY(SELECT oid FROM pg_proc), ARRAY(SELECT oid FROM pg_operator) || '{0}', ARRAY(SELECT oid FROM pg_operator) || '{0}',
    ARRAY(SELECT oid FROM pg_namespace), ARRAY(SELECT oid FROM pg_authid), ARRAY(SELECT oid FROM pg_ts_config),
    ARRAY(SELECT oid FROM pg_ts_dict), ARRAY(SELECT oid FROM pg_collation),
    acldefault('r', 10) || acldefault('d', 10) || '"a role"=r*wX*U/postgres'::aclitem;

DO $$
BEGIN
    CREATE DOMAIN level_0 AS int;
    FOR level IN 1..18 LOOP
        EXECUTE format('CREATE TYPE level_%s AS (inside level_%s)', level, level - 1);
    END LOOP;
END $$;
CREATE TABLE deep (id int, value level_18);
INSERT INTO deep VALUES (1, ROW(ROW(ROW(NULL))));
