//! PostGIS's values are read from pages as the server prints them.

use super::with_readable_files;
use crate::harness::*;
use crate::offline::values::assert_same_as_served;

const SHAPES: &str = "
    CREATE EXTENSION postgis;
    CREATE VIEW kinds AS SELECT text::geometry AS shape FROM unnest(ARRAY[
        'POINT(1 2)', 'LINESTRING(0 0, 1 1, 2 0)', 'POLYGON((0 0, 9 0, 9 9, 0 0))',
        'POLYGON((0 0, 9 0, 9 9, 0 0), (5 1, 8 1, 8 4, 5 1))', 'MULTIPOINT(0.1 0.2, EMPTY, 3 4)',
        'MULTILINESTRING((0 0, 1 1), (2 2, 3 3, 4 5))', 'MULTIPOLYGON(((0 0, 1 0, 1 1, 0 0)), EMPTY, ((5 5, 6 5, 6 6, 5 5)))',
        'GEOMETRYCOLLECTION(POINT EMPTY, GEOMETRYCOLLECTION(LINESTRING(0 0, 1 1)), POINT(1 1))',
        'CIRCULARSTRING(0 0, 1 1, 2 0)', 'COMPOUNDCURVE(CIRCULARSTRING(0 0, 1 1, 2 0), (2 0, 3 0))',
        'CURVEPOLYGON(CIRCULARSTRING(0 0, 4 0, 4 4, 0 4, 0 0), (1 1, 3 3, 3 1, 1 1))',
        'MULTICURVE((0 0, 5 5), CIRCULARSTRING(4 0, 4 4, 8 4))',
        'MULTISURFACE(CURVEPOLYGON(CIRCULARSTRING(0 0, 4 0, 4 4, 0 4, 0 0)), ((10 10, 14 12, 11 10, 10 10)))',
        'POLYHEDRALSURFACE(((0 0, 0 1, 1 1, 0 0)), ((0 0, 1 1, 1 0, 0 0)))', 'TRIANGLE((0 0, 0 9, 9 0, 0 0))',
        'TIN(((0 0, 0 1, 1 1, 0 0)), ((0 0, 1 1, 1 0, 0 0)))', 'POINT EMPTY', 'LINESTRING EMPTY', 'POLYGON EMPTY',
        'MULTIPOINT EMPTY', 'GEOMETRYCOLLECTION EMPTY', 'CURVEPOLYGON EMPTY', 'TRIANGLE EMPTY', 'TIN EMPTY']) AS text;
    CREATE TABLE shapes (id serial, shape geometry, area geography);
    INSERT INTO shapes (shape) SELECT ST_SetSRID(forced, srid) FROM kinds, unnest(ARRAY[0, 4326, 998999]) AS srid,
        unnest(ARRAY[shape, ST_Force3DZ(shape, 7), ST_Force3DM(shape, 8), ST_Force4D(shape, 7, 8)]) AS forced;
    INSERT INTO shapes (shape) SELECT ST_MakeLine(ST_MakePoint(x, y)) FROM (VALUES (300, 0), (9000, 0), (3000, 1)) AS lines (points, noise),
        generate_series(1, points) AS n, LATERAL (SELECT n % 3 + noise * sin(n) AS x, 1 AS y) AS place GROUP BY points;
    UPDATE shapes SET area = shape WHERE ST_SRID(shape) < 5000 AND GeometryType(shape) ~ '^(MULTI)?(POINT|LINESTRING|POLYGON)|^GEOM';

    CREATE DOMAIN spot AS geometry(PointZ, 3857);
    CREATE TYPE stop AS (name text, place geography(Point, 4326));
    CREATE TABLE nested (
        id int, spot spot, spots spot[], shapes geometry[], stop stop, a geometry(Geometry, 4326), b geometry(MultiPolygonZM),
        c geography(LineStringM, 4326)[], d geometry(Tin), e geometry(Geometry));
    INSERT INTO nested SELECT 1, 'SRID=3857;POINT(1 2 3)', ARRAY['SRID=3857;POINT(1 2 3)'::spot, NULL], array_agg(shape),
        ('home', 'POINT(-71.06 42.36)')::stop FROM kinds;

    CREATE TABLE boxes (id serial, flat box2d, solid box3d, flats box2d[]);
    INSERT INTO boxes (flat, solid, flats) SELECT box2d(line), box3d(line), ARRAY[box2d(line), NULL]
    FROM (SELECT sin(n) * 10 ^ (n % 40 - 20) FROM generate_series(1, 200) AS n
          UNION ALL VALUES (0), ('-0'::float8), (1e-8), (1e15), (0.1), (1e300), (0.9999999999999999), (0.0000000100000005)) AS numbers (x),
        ST_MakeLine(ST_MakePoint(x, -x, 1), ST_MakePoint(x / 3, 2, x)) AS line";

#[test]
fn every_kind_of_shape_is_read_as_the_server_gives_it() {
    let db = with_readable_files(Server::builder().postgis()).db().with(SHAPES);
    assert_eq!(
        db.value("SELECT count(pg_column_compression(shape)) > 0 AND count(area) > 80 FROM shapes"),
        "t"
    );
    assert_eq!(
        db.value("SELECT pg_relation_size(reltoastrelid) > 0 FROM pg_class WHERE relname = 'shapes'"),
        "t"
    );
    assert_same_as_served(&db, &[]);
}
