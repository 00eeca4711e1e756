"""An Iceberg REST catalog in memory, whose commits PyIceberg checks and applies.

It prints its port, and then each request. The file `fault` in its working directory says how it misbehaves.
"""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit

from pyiceberg.exceptions import CommitFailedException
from pyiceberg.partitioning import UNPARTITIONED_PARTITION_SPEC
from pyiceberg.schema import Schema
from pyiceberg.table import CommitTableRequest
from pyiceberg.table.metadata import TableMetadata, new_table_metadata
from pyiceberg.table.sorting import UNSORTED_SORT_ORDER
from pyiceberg.table.update import update_table_metadata

Answer = tuple[int, object]
LOGIN = {
    "grant_type": "client_credentials",
    "client_id": "app",
    "client_secret": "hush&=+",
    "scope": "catalog",
}
STATIC_TOKEN = "hush-static"

lock = threading.Lock()
namespaces: set[str] = set()
tables: dict[tuple[str, str], TableMetadata] = {}
# How many more requests each token from the login is good for.
uses: dict[str, int] = {}


def failure(status: int, message: str) -> Answer:
    return status, {"error": {"message": message, "type": "RESTException", "code": status}}


def loaded(metadata: TableMetadata) -> Answer:
    return 200, {"metadata-location": "unwritten", "metadata": json.loads(metadata.model_dump_json())}


def log_in(form: str) -> Answer:
    if dict(parse_qsl(form)) != LOGIN:
        return 401, {"error": "invalid_client", "error_description": form}
    uses[token := f"hush-{len(uses)}"] = 4
    return 200, {"access_token": token, "token_type": "bearer", "expires_in": 3600}


def answer(target: str, token: str, body: str) -> Answer:
    url = urlsplit(target)
    path = [unquote(part) for part in url.path.split("/")[1:]]
    if path == ["api", "v1", "oauth", "tokens"]:
        return log_in(body)
    if uses.get(token):
        uses[token] -= 1
    elif token != STATIC_TOKEN:
        return failure(401, f"the token {token} is not valid")
    request = json.loads(body or "null")
    match path, request:
        case ["api", "v1", "config"], None if dict(parse_qsl(url.query)) == {"warehouse": "main store"}:
            return 200, {"defaults": {}, "overrides": {"prefix": "w1"}}
        case ["api", "v1", "w1", "namespaces"], {"namespace": [*parents, _] as levels}:
            if (name := "\x1f".join(levels)) in namespaces:
                return failure(409, "it exists")
            if parents and "\x1f".join(parents) not in namespaces:
                return failure(404, "it has no parent")
            namespaces.add(name)
            return 200, request
        case ["api", "v1", "w1", "namespaces", namespace, "tables"], {"name": name} if (
            namespace in namespaces
        ):
            if (namespace, name) in tables:
                return failure(409, "it exists")
            schema, location = Schema.model_validate(request["schema"]), request["location"]
            tables[namespace, name] = new_table_metadata(
                schema, UNPARTITIONED_PARTITION_SPEC, UNSORTED_SORT_ORDER, location, request["properties"]
            )
            return loaded(tables[namespace, name])
        case ["api", "v1", "w1", "namespaces", namespace, "tables", name], _ if (namespace, name) in tables:
            if request:
                commit = CommitTableRequest.model_validate_json(body)
                for requirement in commit.requirements:
                    requirement.validate(tables[namespace, name])
                tables[namespace, name] = update_table_metadata(tables[namespace, name], commit.updates)
            return loaded(tables[namespace, name])
    return failure(404, "there is no such thing")


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        while (fault := Path("fault").read_text()) == "silent":
            time.sleep(0.05)
        token = self.headers.get("Authorization", "").removeprefix("Bearer ")
        with lock:
            try:
                status, reply = (
                    failure(503, "come back later") if fault == "down" else answer(self.path, token, body)
                )
            except (CommitFailedException, ValueError) as error:
                status, reply = failure(409 if isinstance(error, CommitFailedException) else 400, str(error))
            print(self.command, self.path, status, flush=True)
        if fault == "forgetful" and self.command == "POST" and "/tables" in self.path:
            return
        text = b"<html>" if fault == "babbling" else json.dumps(reply).encode()
        self.send_response_only(status)
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text)

    do_POST = do_GET


with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
    print(server.server_port, flush=True)
    server.serve_forever()
