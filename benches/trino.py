"""A throwaway Trino on loopback, with only its Delta and Iceberg connectors."""

import json
import socket
import subprocess
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from measure import Failure

HEADERS = {
    "X-Trino-User": "pg_arrow",
    "X-Trino-Time-Zone": "UTC",
    # Without it, times are cut to milliseconds.
    "X-Trino-Client-Capabilities": "PARAMETRIC_DATETIME",
}
CONNECTORS = {"delta": ("delta-lake", "delta_lake", "delta"), "iceberg": ("iceberg", "iceberg", "iceberg")}
STARTING_SECONDS = 300


@dataclass(frozen=True)
class Trino:
    url: str

    def sql(self, statement: str) -> list[list[Any]]:
        rows: list[list[Any]] = []
        request = urllib.request.Request(f"{self.url}/v1/statement", statement.encode(), HEADERS)
        while True:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as reply:
                page = json.load(reply)
            if "error" in page:
                raise Failure(page["error"]["message"])
            rows += page.get("data", [])
            if "nextUri" not in page:
                return rows
            request = urllib.request.Request(page["nextUri"], headers=HEADERS)


@contextmanager
def serve(home: Path, folder: Path) -> Iterator[Trino]:
    """`home` is conda-forge's installation. The catalogs `delta` and `iceberg` each have a schema `lake`."""
    server = home / "opt/trino-server"
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    trino = Trino(f"http://127.0.0.1:{port}")
    (folder / "etc/catalog").mkdir(parents=True)
    (folder / "plugin").mkdir()
    (folder / "etc/config.properties").write_text(
        f"http-server.http.port={port}\ndiscovery.uri={trino.url}\nnode.environment=test\n"
        "node.bind-ip=127.0.0.1\nnode.internal-address=127.0.0.1\nhttp-server.log.enabled=false\n"
    )
    for catalog, (plugin, connector, prefix) in CONNECTORS.items():
        (folder / "plugin" / plugin).symlink_to(server / "plugin" / plugin)
        metastore = (
            "hive.metastore=file" if catalog == "delta" else "iceberg.catalog.type=TESTING_FILE_METASTORE"
        )
        (folder / f"etc/catalog/{catalog}.properties").write_text(
            f"connector.name={connector}\n{prefix}.register-table-procedure.enabled=true\n"
            f"{metastore}\nhive.metastore.catalog.dir=file://{folder}/{catalog}\n"
        )
    java = [home / "bin/java", "-Xmx2G", "-XX:TieredStopAtLevel=1", "-Djdk.attach.allowAttachSelf=true"]
    main = ["-cp", f"{server}/lib/*", "-Dconfig=etc/config.properties", "io.trino.server.TrinoServer"]
    with open(folder / "log", "w") as log:
        process = subprocess.Popen([*map(str, java), *main], cwd=folder, stdout=log, stderr=log)
    try:
        until = time.monotonic() + STARTING_SECONDS
        while not is_up(trino):
            if process.poll() is not None or time.monotonic() > until:
                raise Failure(f"Trino did not start\n{(folder / 'log').read_text()[-4000:]}")
            time.sleep(1)
        for catalog in CONNECTORS:
            trino.sql(f"CREATE SCHEMA {catalog}.lake")
        yield trino
    finally:
        process.kill()
        process.wait()


def is_up(trino: Trino) -> bool:
    with suppress(OSError, Failure):
        return bool(trino.sql("SELECT node_id FROM system.runtime.nodes"))
    return False
