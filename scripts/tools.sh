# shellcheck shell=bash
# Finds or installs the tools of the scripts beside it, which source this file. They go in one folder:
#   postgresql-NN/   an installation, or a link to the machine's own
#   pgbouncer        a link
#   postgis/         a folder like this one, whose only PostgreSQL has PostGIS
#   wal2json/NN/lib  that plugin, for one version
#   pgvector/        that extension, for PostgreSQL 18
#   pgbackrest/      a folder like this one, with Debian's pgBackRest
#   barman/          the same with Debian's rsync, and a virtual environment with Barman
#   seaweedfs/       an S3 server
#   azurite/         an emulator of Azure Blob Storage, and a link to the Node.js that runs it
#   venv/            Python packages
#   spark-iceberg/   a virtual environment with Spark 3.5, and iceberg.jar, a link to Iceberg's runtime for it
#   target/          what Cargo builds for the tests
#   debian/, lib     Debian's packages, unpacked, and a link to their libraries

REPO=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
TOOLS=${PG_ARROW_TOOLS:-/var/tmp/pg_arrow-tools-$(id -u)}
SUPPORTED_VERSIONS="14 15 16 17 18"

say() { printf '%s\n' "$*" >&2; }
has() { command -v "$1" >/dev/null; }

die() {
    say "error: $1"
    say "  $2"
    exit 1
}

# Runs an installer, whose output is shown only if it fails.
quietly() {
    "$@" >"$TOOLS/install.log" 2>&1 </dev/null || { cat "$TOOLS/install.log" >&2 && return 1; }
}

# PostgreSQL refuses to run as root, so root's servers run as nobody, who must be able to get to them.
servers_can_enter() {
    [ "$(id -u)" = 0 ] || return 0
    local folder
    folder=$(cd "$1" && pwd -P)
    while [ "$folder" != / ]; do
        [ -n "$(find "$folder" -maxdepth 0 -perm -001)" ] || return 1
        folder=$(dirname "$folder")
    done
}

open_tools() {
    umask 022
    mkdir -p "$TOOLS"
    if [ -L "$TOOLS" ] || [ ! -O "$TOOLS" ]; then
        die "$TOOLS is a link or someone else's, so its programs cannot be trusted" \
            "Set PG_ARROW_TOOLS to a folder of your own."
    fi
    servers_can_enter "$TOOLS" ||
        die "servers run as the user nobody, who cannot enter $TOOLS" \
            "Set PG_ARROW_TOOLS to a folder that everyone can enter, or unset it."
    TOOLS=$(cd "$TOOLS" && pwd)
    export PG_ARROW_TOOLS=$TOOLS
    has cargo || PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin
    has cargo || die "cargo is not on the PATH" "Install Rust: https://rustup.rs"
}

# Further arguments go to micromamba.
conda_install() {
    say "Installing $2 from conda-forge into $1"
    # An installation cannot be moved into place when it is whole, so a mark says that it is not yet.
    touch "$1.partial"
    rm -rf "$1"
    quietly micromamba create --yes --prefix "$1" --override-channels --channel conda-forge "${@:2}" ||
        die "micromamba could not install $2" "Its output is above."
    rm "$1.partial"
}

own_apt() {
    mkdir -p "$TOOLS/apt/lists/partial" "$TOOLS/apt/archives/partial"
    "$1" -o "Dir::State::Lists=$TOOLS/apt/lists" -o "Dir::Cache=$TOOLS/apt" -o Debug::NoLocking=1 "${@:2}"
}

debian_update() {
    quietly own_apt apt-get update || die "apt-get could not read its sources" "Its output is above."
}

# Unpacking, unlike installing, needs no root and starts no service.
debian_unpack() {
    say "Unpacking Debian's $* into $TOOLS/debian"
    quietly own_apt apt-get install --yes --download-only --reinstall --no-install-recommends "$@" ||
        die "apt-get could not download $*" "Its output is above."
    local found
    for found in "$TOOLS"/apt/archives/*.deb; do
        dpkg --extract "$found" "$TOOLS/debian" || die "dpkg could not unpack $found" "Its output is above."
    done
    rm -rf "$TOOLS/apt"
    for found in "$TOOLS"/debian/usr/lib/*-linux-*; do
        if [ -d "$found" ]; then ln -sfn "$found" "$TOOLS/lib"; fi
    done
}

debian_postgresql_version() {
    own_apt apt-cache depends postgresql | sed -n '/: postgresql-[0-9]*$/{s/.*-//p;q;}'
}

unpack_debian_postgresql() {
    local version
    debian_update
    version=$(debian_postgresql_version)
    debian_unpack "postgresql-$version" "postgresql-client-$version"
}

has_postgresql() {
    [ -x "$TOOLS/postgresql-$1/bin/postgres" ] && [ ! -e "$TOOLS/postgresql-$1.partial" ]
}

postgresql_versions() {
    local version found=
    for version in $SUPPORTED_VERSIONS; do
        if has_postgresql "$version"; then found="$found $version"; fi
    done
    echo "${found# }"
}

has_extension() {
    [ -e "$("$1/bin/pg_config" --sharedir 2>/dev/null)/extension/$2.control" ]
}

# Links the installations that it finds, or only those that have the extension given.
link_postgresql() {
    local home version on_path=
    if has postgres; then on_path=$(dirname "$(dirname "$(realpath "$(command -v postgres)")")"); fi
    if [ -d "$TOOLS/lib" ]; then export LD_LIBRARY_PATH=$TOOLS/lib; fi
    for home in "$on_path" {,"$TOOLS/debian"}/usr/lib/postgresql/* /usr/pgsql-* \
        {/opt/homebrew,/usr/local,/home/linuxbrew/.linuxbrew}/opt/postgresql@*; do
        if [ -x "$home/bin/postgres" ] && [ -x "$home/bin/psql" ] && servers_can_enter "$home/bin"; then
            [ -z "${1:-}" ] || has_extension "$home" "$1" || continue
            version=$("$home/bin/postgres" --version | sed 's/^[^0-9]*\([0-9]*\).*/\1/')
            [ -e "$TOOLS/postgresql-$version" ] || ln -sfn "$home" "$TOOLS/postgresql-$version"
        fi
    done
}

# Makes sure of the versions given where micromamba can install them, and elsewhere of any one.
need_postgresql() {
    local version
    link_postgresql
    if has micromamba; then
        for version in "$@"; do
            has_postgresql "$version" || conda_install "$TOOLS/postgresql-$version" "postgresql=$version"
        done
    fi
    [ -z "$(postgresql_versions)" ] || return 0
    if has micromamba; then
        conda_install "$TOOLS/postgresql-17" postgresql=17
    elif has brew; then
        brew install postgresql@17
    elif has apt-get; then
        unpack_debian_postgresql
    fi
    link_postgresql
    [ -n "$(postgresql_versions)" ] ||
        die "found none of PostgreSQL $SUPPORTED_VERSIONS, and could not install one" \
            "Install PostgreSQL's server and put its programs on the PATH, or install micromamba."
}

# The programs of the version given if it is there, or else of the newest.
postgresql_programs() {
    local versions
    versions=$(postgresql_versions)
    has_postgresql "${1:-}" || set -- "${versions##* }"
    echo "$TOOLS/postgresql-$1/bin"
}

# A server loads extensions only from its own tree, so Debian's is unpacked too, even if it is installed.
unpack_debian_postgis() {
    local version package libraries found
    debian_update
    version=$(debian_postgresql_version)
    package=postgresql-$version-postgis-3
    # Apt would add GDAL and SFCGAL, with all that they depend on, which only the package's other extensions load.
    libraries=$(own_apt apt-cache depends "$package" | sed -En 's/.*Depends: (lib(geos|proj|json-c|protobuf-c).*)/\1/p')
    (cd "$TOOLS/apt/archives" && quietly own_apt apt-get download "$package" "$package-scripts") || return
    # shellcheck disable=SC2086 # one argument per library
    debian_unpack "postgresql-$version" "postgresql-client-$version" $libraries
    # Installing would make this link. It comes last, so a run that was cut short is done again.
    found=$TOOLS/debian/usr/share/postgresql/$version/extension
    ln -sfn postgis-3.control "$found/postgis.control"
}

has_postgis() { [ -n "$(TOOLS=$TOOLS/postgis postgresql_versions)" ]; }

# Fails where PostGIS cannot be had. Its own folder keeps its server and libraries from the other tests.
need_postgis() (
    TOOLS=$TOOLS/postgis
    mkdir -p "$TOOLS"
    [ -n "$(postgresql_versions)" ] || link_postgresql postgis
    if [ -z "$(postgresql_versions)" ] && has apt-get; then
        say "Fetching Debian's PostGIS"
        unpack_debian_postgis && link_postgresql postgis
    fi
    [ -n "$(postgresql_versions)" ]
)

has_wal2json() { [ -d "$TOOLS/wal2json" ] && has_postgresql "$(ls "$TOOLS/wal2json")"; }

# Fails where wal2json cannot be had. Any build of the PostgreSQL that Debian made it for can load it.
need_wal2json() {
    local version
    if [ ! -d "$TOOLS/wal2json" ] && has apt-get; then
        say "Fetching Debian's wal2json"
        debian_update
        version=$(debian_postgresql_version)
        (cd "$TOOLS/apt/archives" && quietly own_apt apt-get download "postgresql-$version-wal2json") || return
        dpkg --extract "$TOOLS"/apt/archives/*wal2json*.deb "$TOOLS/apt/unpacked"
        mv "$TOOLS/apt/unpacked/usr/lib/postgresql" "$TOOLS/wal2json"
        rm -rf "$TOOLS/apt"
    fi
    [ -d "$TOOLS/wal2json" ] && need_postgresql "$(ls "$TOOLS/wal2json")" && has_wal2json
}

has_pgvector() { [ -d "$TOOLS/pgvector" ] && [ ! -e "$TOOLS/pgvector.partial" ] && has_postgresql 18; }

# Fails where pgvector cannot be had. This build is for PostgreSQL 18, which loads extensions from any folder.
need_pgvector() {
    has_pgvector || { has micromamba && need_postgresql 18 && conda_install "$TOOLS/pgvector" pgvector=0.8.1 --no-deps; }
}

# Debian 12's pgBackRest knows no PostgreSQL after 15.
has_pgbackrest() { [ -x "$TOOLS/pgbackrest/debian/usr/bin/pgbackrest" ] && has_postgresql 14; }

# Fails where pgBackRest cannot be had.
need_pgbackrest() (
    need_postgresql 14
    has_pgbackrest && return
    has apt-get && mkdir -p "$TOOLS/pgbackrest" || return
    (TOOLS=$TOOLS/pgbackrest && debian_update && debian_unpack pgbackrest) && has_pgbackrest
)

has_barman() { [ -x "$TOOLS/barman/venv/bin/barman" ] && [ -x "$TOOLS/barman/debian/usr/bin/rsync" ]; }

# Fails where Barman cannot be had. Its requirement psycopg2 would have to be compiled, so the file lists them all.
need_barman() (
    TOOLS=$TOOLS/barman
    mkdir -p "$TOOLS"
    [ -x "$TOOLS/debian/usr/bin/rsync" ] || { has apt-get && debian_update && debian_unpack rsync; } || return
    PIP_NO_DEPS=1 need_python_packages "$REPO/tests/requirements-barman.txt"
)

link_pgbouncer() {
    local found
    found=$(PATH=$PATH:/usr/sbin:$TOOLS/debian/usr/sbin command -v pgbouncer) &&
        ln -sfn "$found" "$TOOLS/pgbouncer"
}

need_pgbouncer() {
    if [ -x "$TOOLS/pgbouncer" ] || link_pgbouncer; then return; fi
    if has brew; then
        brew install pgbouncer
    elif has apt-get; then
        debian_update
        debian_unpack pgbouncer
    fi
    link_pgbouncer || die "found no PgBouncer, and could not install it" "Install it and put it on the PATH."
}

need_seaweedfs() {
    if [ -x "$TOOLS/seaweedfs/bin/weed" ] && [ ! -e "$TOOLS/seaweedfs.partial" ]; then return; fi
    if has micromamba; then
        conda_install "$TOOLS/seaweedfs" seaweedfs=4.18
        return
    fi
    if ! has weed && has brew; then brew install seaweedfs; fi
    has weed || die "found no SeaweedFS, and could not install it" "Put its program weed on the PATH, or install micromamba."
    mkdir -p "$TOOLS/seaweedfs/bin"
    ln -sfn "$(command -v weed)" "$TOOLS/seaweedfs/bin/weed"
}

need_azurite() {
    local home=$TOOLS/azurite path=$TOOLS/nodejs/bin:$PATH
    if [ -x "$home/node" ]; then return; fi
    if ! has npm; then
        has micromamba || die "found no npm, with which Azurite is installed" "Install Node.js, or micromamba."
        conda_install "$TOOLS/nodejs" nodejs=22
    fi
    say "Installing Azurite from npm into $home"
    mkdir -p "$home"
    PATH=$path quietly npm install --prefix "$home" --ignore-scripts --no-audit --no-fund azurite@3.35.0 ||
        die "npm could not install Azurite" "Its output is above."
    # It comes last, so a run that was cut short is done again.
    ln -sfn "$(PATH=$path node --print process.execPath)" "$home/node"
}

find_python() {
    local python
    for python in python3 python3.{14,13,12,11} "$TOOLS/python/bin/python3"; do
        if "$python" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$python"
            return
        fi
    done
    return 1
}

need_python() {
    if find_python >/dev/null; then return; fi
    if has micromamba; then
        conda_install "$TOOLS/python" python=3.12
    elif has brew; then
        brew install python@3.12
    elif has apt-get; then
        say "Installing Debian's python3-venv"
        local install='apt-get update && DEBIAN_FRONTEND=noninteractive apt-get install --yes python3-venv'
        if [ "$(id -u)" = 0 ]; then quietly sh -c "$install"; else quietly sudo sh -c "$install"; fi || true
    fi
    find_python >/dev/null ||
        die "found no Python 3.11 or later with venv, and could not install it" "Install it, or micromamba."
}

# Installs a requirements file into a virtual environment, venv unless another is named, if that has not been done.
need_python_packages() {
    local mark home=$TOOLS/${2:-venv}
    mark=$home/installed-$(cksum <"$1" | tr -c '0-9' -)
    if ! "$home/bin/python" -c 'import pip' 2>/dev/null; then
        need_python
        "$(find_python)" -m venv --clear "$home"
    fi
    [ ! -e "$mark" ] || return 0
    say "Installing ${1#"$REPO/"} into $home"
    quietly "$home/bin/python" -m pip install --requirement "$1" ||
        die "pip could not install $1" "Its output is above."
    touch "$mark"
}

need_java() {
    if has java || [ -x "$TOOLS/java/bin/java" ]; then return; fi
    has micromamba || die "found no Java, which Spark needs" "Install Java 17, or micromamba."
    conda_install "$TOOLS/java" openjdk=17
}

need_spark() {
    need_java
    need_python_packages "$REPO/tests/requirements-spark.txt"
}

need_spark_with_iceberg() {
    local jar
    need_java
    need_python_packages "$REPO/tests/requirements-spark-iceberg.txt" spark-iceberg
    jar=$(find "$TOOLS/spark-iceberg/lib" -name 'iceberg-spark-runtime-3.5_2.12*.jar')
    [ -f "$jar" ] || die "found no Iceberg runtime in $TOOLS/spark-iceberg" "Delete that folder, and run this again."
    ln -sfn "$jar" "$TOOLS/spark-iceberg/iceberg.jar"
}

# Has Cargo build among the tools, so that a new checkout finds the dependencies built, unless CARGO_TARGET_DIR is set.
# Checkouts take turns: the folder stays locked until the script ends.
use_build_folder() {
    if [ -n "${CARGO_TARGET_DIR:-}" ] || ! has flock; then return; fi
    export CARGO_TARGET_DIR=$TOOLS/target
    exec 9>"$TOOLS/target.lock"
    flock --nonblock 9 || { say "Waiting for another run to finish with $CARGO_TARGET_DIR" && flock 9; }
    # Cargo goes by modification times alone, so it would take the build of other sources for that of these:
    # another checkout's, or those of files that have since been replaced with older ones.
    local stamp=$TOOLS/target.checkout
    if [ "$(cat "$stamp" 2>/dev/null)" != "$REPO" ] ||
        [ -n "$(cd "$REPO" && find src tests examples -type f -cnewer "$stamp" ! -newer "$stamp")" ]; then
        cargo clean --quiet --locked --package pg_arrow --manifest-path "$REPO/Cargo.toml"
    fi
    echo "$REPO" >"$stamp"
}

# Builds the optimised program and prints its path, wherever Cargo is set to put it.
build_release() {
    cargo build --release --locked --manifest-path "$REPO/Cargo.toml" --message-format json-render-diagnostics |
        sed -n 's/.*"executable":"\([^"]*\)".*/\1/p'
}

# Builds the optimised wheel, unpacks it among the tools, and prints where.
build_package() {
    rm -rf "$TOOLS/package" "$TOOLS/wheels"
    (cd "$REPO" && "$TOOLS/venv/bin/maturin" build --release --locked --interpreter "$TOOLS/venv/bin/python" --out "$TOOLS/wheels" >&2) &&
        quietly "$TOOLS/venv/bin/python" -m pip install --no-deps --target "$TOOLS/package" "$TOOLS"/wheels/*.whl &&
        echo "$TOOLS/package"
}

open_tools
