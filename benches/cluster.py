"""A throwaway PostgreSQL server on loopback, as durable as a real one."""

import os
import pwd
import socket
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from measure import Failure, run

# The last two keep background work from landing in the middle of one program's turn.
SETTINGS = """
listen_addresses = '127.0.0.1'
unix_socket_directories = ''
wal_level = logical
autovacuum = off
max_wal_size = 8GB
"""


@dataclass(frozen=True)
class Database:
    programs: Path
    port: int

    @property
    def url(self) -> str:
        return f"postgres://postgres@127.0.0.1:{self.port}/postgres?sslmode=disable"

    def psql(self, *arguments: str | Path) -> str:
        return run([self.programs / "psql", "-XAtq", "--set=ON_ERROR_STOP=1", self.url, *arguments])

    def sql(self, statement: str) -> str:
        return self.psql("--command", statement)


def control(program: Path, data: Path, *arguments: str | Path) -> None:
    """Runs it as the owner of the data directory."""
    owner, log = data.stat() if os.geteuid() == 0 else None, data / "log"
    done = subprocess.run(
        [program, "--pgdata", data, *arguments],
        user=owner.st_uid if owner else None,
        group=owner.st_gid if owner else None,
        extra_groups=[] if owner else None,
        cwd="/",
        capture_output=True,
        text=True,
    )
    if done.returncode != 0:
        raise Failure(f"{program.name} failed\n{done.stderr}{log.read_text() if log.exists() else ''}")


@contextmanager
def resume(programs: Path, data: Path, options: str = "") -> Iterator[Database]:
    """Runs a server on a data directory, and gives its `postgres` database."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    try:
        control(programs / "pg_ctl", data, "start", "--log", data / "log", "-o", f"-p {port} {options}")
        yield Database(programs, port)
    finally:
        if (data / "postmaster.pid").exists():
            control(programs / "pg_ctl", data, "stop", "--mode=immediate")


@contextmanager
def serve(programs: Path, data: Path) -> Iterator[Database]:
    """The same for a new one."""
    data.mkdir()
    # PostgreSQL refuses to run as root.
    if os.geteuid() == 0:
        nobody = pwd.getpwnam("nobody")
        os.chown(data, nobody.pw_uid, nobody.pw_gid)
    control(programs / "initdb", data, "--username=postgres", "--auth=trust", "--encoding=UTF8", "--locale=C")
    with open(data / "postgresql.conf", "a") as settings:
        settings.write(SETTINGS)
    with resume(programs, data) as database:
        yield database
