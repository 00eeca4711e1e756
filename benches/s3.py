"""A throwaway SeaweedFS on loopback, behind a proxy that counts requests and can delay them."""

import contextlib
import json
import re
import socket
import subprocess
import threading
import time
import urllib.request
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from measure import Failure

SERVICES = ["s3", "filer", "master", "volume"]
KEY, SECRET = "bench-key", "bench-secret"
REQUEST = re.compile(rb"(?:GET|HEAD|PUT|POST|DELETE) /\S* HTTP/1\.1\r\n")


@dataclass
class Bucket:
    url: str
    # Put in front of a command, it leads to the proxy and keeps any credentials from being looked for.
    env: list[str]
    requests: int = 0
    delay: float = 0


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def relay(listener: socket.socket, port: int, bucket: Bucket) -> None:
    lock = threading.Lock()

    def pump(source: socket.socket, sink: socket.socket) -> None:
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 20):
                if REQUEST.match(data):
                    with lock:
                        bucket.requests += 1
                    time.sleep(bucket.delay)
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    with contextlib.suppress(OSError):
        while True:
            ends = listener.accept()[0], socket.create_connection(("127.0.0.1", port))
            for pair in (ends, ends[::-1]):
                threading.Thread(target=pump, args=pair, daemon=True).start()


def make_bucket(ports: dict[str, int], server: subprocess.Popen[bytes]) -> None:
    request = urllib.request.Request(f"http://127.0.0.1:{ports['filer.port']}/buckets/bench/", method="POST")
    for _ in range(600):
        with contextlib.suppress(OSError):
            socket.create_connection(("127.0.0.1", ports["s3.port"])).close()
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request).close()
            return
        if server.poll() is not None:
            break
        time.sleep(0.1)
    raise Failure("SeaweedFS did not start")


@contextlib.contextmanager
def serve(weed: Path, folder: Path) -> Iterator[Bucket]:
    folder.mkdir()
    identity = {
        "name": "bench",
        "credentials": [{"accessKey": KEY, "secretKey": SECRET}],
        "actions": ["Admin", "Read", "Write", "List"],
    }
    (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
    names = [f"{service}.{kind}" for service in SERVICES for kind in ("port", "port.grpc")]
    ports = {name: free_port() for name in [*names, "s3.port.iceberg"]}
    options = (
        "server -dir=. -filer -s3 -s3.config=s3.json -ip=127.0.0.1 -ip.bind=127.0.0.1 "
        "-master.telemetry=false -master.peers=none -volume.max=1000 -master.volumeSizeLimitMB=1024 "
        "-volume.minFreeSpace=100MiB -filer.localSocket=filer.sock -s3.localSocket=s3.sock"
    )
    command = [str(weed), *options.split(), *(f"-{name}={port}" for name, port in ports.items())]
    quiet = subprocess.DEVNULL
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        subprocess.Popen(command, cwd=folder, env={"TMPDIR": folder}, stdout=quiet, stderr=quiet) as server,
    ):
        try:
            make_bucket(ports, server)
            env = [
                "/usr/bin/env",
                f"AWS_ENDPOINT_URL_S3=http://127.0.0.1:{listener.getsockname()[1]}",
                f"AWS_ACCESS_KEY_ID={KEY}",
                f"AWS_SECRET_ACCESS_KEY={SECRET}",
                "AWS_REGION=us-east-1",
                f"XDG_CACHE_HOME={folder}",
            ]
            bucket = Bucket("s3://bench", env)
            threading.Thread(target=relay, args=(listener, ports["s3.port"], bucket), daemon=True).start()
            yield bucket
        finally:
            server.kill()
