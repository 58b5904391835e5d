"""A stand-in for W&B's server on loopback: as much of its API as the real client needs here."""

import base64
import gzip
import json
import re
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import quote, unquote

KEY, ENTITY = "0" * 40, "team"
CREATED = "2025-01-01T00:00:00Z"
AUTHORIZATION = "Basic " + base64.b64encode(f"api:{KEY}".encode()).decode()


class Refusal(Exception):
    pass


class WandbServer(ThreadingHTTPServer):
    """`refused` and `stalled` hold GraphQL operations, "upload", "download" or "file_stream"."""

    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.runs, self.artifacts, self.files, self.uses, self.received = {}, [], {}, [], []
        self.refused, self.stalled, self.closing = set(), set(), threading.Event()
        self.bytes_a_second = None

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *error):
        self.closing.set()
        self.shutdown()
        self.server_close()

    def handle_error(self, *request):
        """A client that gives up closes its connection."""

    def variables(self, home):
        return {"WANDB_BASE_URL": self.url, "WANDB_API_KEY": KEY, "HOME": str(home)}

    def admit(self, operation):
        if operation in self.stalled:
            self.closing.wait()
        if operation in self.refused:
            raise Refusal(f"{operation} is over the storage quota")

    def run_of(self, job_type):
        (run,) = [run for run in self.runs.values() if run["jobType"] == job_type]
        return run

    def committed(self, kind):
        return [one for one in self.artifacts if one["type"] == kind and "version" in one]

    def manifest(self, artifact):
        return json.loads(self.files[f"/manifests/{artifact['id']}"])

    def answer(self, operation, given):
        self.admit(operation)
        handler = getattr(self, "on_" + re.sub(r"(?<!^)(?=[A-Z])", "_", operation).lower(), None)
        return handler(given.get("input", given)) if handler else {}

    def on_viewer(self, given):
        teams, info = {"edges": []}, {"features": []}
        viewer = {"id": "u", "entity": ENTITY, "username": "user", "flags": "{}", "teams": teams}
        return {"viewer": viewer | {"name": "user", "email": None}, "serverInfo": info}

    on_get_viewer = on_get_default_entity = on_server_features_query = on_viewer

    def on_upsert_bucket(self, given):
        run = self.runs.setdefault(given.get("name") or given["id"], {"summary": {}})
        run |= {name: value for name, value in given.items() if value is not None}
        bucket = {"id": run["name"], "name": run["name"], "displayName": run.get("displayName")}
        bucket["project"] = project(run["project"])
        return {"upsertBucket": {"bucket": bucket, "inserted": True}}

    def on_create_run_files(self, given):
        files = [
            {"name": name, "uploadUrl": f"{self.url}/runs/{given['run']}/{quote(name)}"}
            for name in given["files"]
        ]
        return {"createRunFiles": {"runID": given["run"], "uploadHeaders": [], "files": files}}

    def on_create_artifact(self, given):
        if len(given["artifactCollectionName"]) > 128:
            raise Refusal("the name is too long")
        artifact = {
            "id": str(len(self.artifacts)),
            "name": given["artifactCollectionName"],
            "type": given["artifactTypeName"],
            "project": given["projectName"],
            "digest": given["digest"],
            "algorithm": given.get("digestAlgorithm", "MANIFEST_MD5"),
            "files": [],
        }
        self.artifacts.append(artifact)
        created = {"id": artifact["id"], "state": "PENDING", "artifactSequence": {}}
        return {"createArtifact": {"artifact": created}}

    def on_create_artifact_manifest(self, given):
        return {"createArtifactManifest": self.manifest_slot(given["artifactID"])}

    def manifest_slot(self, artifact_id):
        file = {"uploadUrl": f"{self.url}/manifests/{artifact_id}", "uploadHeaders": []}
        return {"artifactManifest": {"id": artifact_id, "file": file}}

    def on_create_artifact_files(self, given):
        edges = []
        for file in given["artifactFiles"]:
            artifact = self.artifacts[int(file["artifactID"])]
            artifact["files"].append(file["name"])
            node = {"uploadUrl": self.file_url(artifact, file["name"]), "uploadHeaders": []}
            edges.append({"node": node | {"artifact": {"id": artifact["id"]}}})
        return {"createArtifactFiles": {"files": {"edges": edges}}}

    def on_commit_artifact(self, given):
        artifact = self.artifacts[int(given["artifactID"])]
        artifact["version"] = len(self.versions(artifact["project"], artifact["name"]))
        return {"commitArtifact": {"artifact": {"id": artifact["id"]}}}

    def on_artifact_by_i_d(self, given):
        return {"artifact": described(self.artifacts[int(given["id"])])}

    def on_artifact_membership_by_name(self, given):
        artifact = self.find(given["project"], *given["name"].split(":"))
        membership = artifact and {
            "__typename": "ArtifactCollectionMembership",
            "id": artifact["id"],
            "versionIndex": artifact["version"],
            "createdAt": CREATED,
            "aliases": [],
            "artifactCollection": described(artifact)["artifactSequence"],
            "artifact": described(artifact),
        }
        return {"project": {"artifactCollectionMembership": membership}}

    def on_artifact_type(self, given):
        return {"project": None}

    def on_fetch_artifact_manifest(self, given):
        file = {"directUrl": f"{self.url}/manifests/{given['id']}"}
        return {"artifact": {"currentManifest": {"file": file}}}

    def on_get_artifact_membership_file_urls(self, given):
        artifact = self.find(given["project"], given["collection"], given["alias"])
        edges = [
            {"node": {"name": name, "directUrl": self.file_url(artifact, name)}}
            for name in artifact["files"]
        ]
        page = {"__typename": "PageInfo", "hasNextPage": False, "endCursor": None}
        membership = {"files": {"edges": edges, "pageInfo": page}}
        collection = {"__typename": "ArtifactSequence", "artifactMembership": membership}
        return {"project": {"artifactCollection": collection}}

    def on_use_artifact(self, given):
        artifact = self.artifacts[int(given["artifactID"])]
        self.uses.append((given["runName"], f"{artifact['name']}:v{artifact['version']}"))
        return {"useArtifact": {"artifact": {"id": artifact["id"]}}}

    def file_url(self, artifact, name):
        return f"{self.url}/artifacts/{artifact['id']}/{quote(name)}"

    def versions(self, project, name):
        return [
            one
            for one in self.artifacts
            if (one["project"], one["name"]) == (project, name) and "version" in one
        ]

    def find(self, project, name, alias):
        found = [
            one for one in self.versions(project, name) if alias in ("latest", f"v{one['version']}")
        ]
        return found[-1] if found else None

    def stream(self, run_name, message):
        self.admit("file_stream")
        run = self.runs[run_name]
        for line in message.get("files", {}).get("wandb-summary.json", {}).get("content", []):
            run["summary"] = json.loads(line)
        if message.get("complete"):
            run["exit_code"] = message.get("exitcode", 0)


def project(name):
    return {"id": name, "internalId": name, "name": name, "entity": {"id": "e", "name": ENTITY}}


def described(artifact):
    sequence = {"name": artifact["name"], "project": project(artifact["project"])}
    return dict.fromkeys(("description", "metadata", "historyStep", "commitHash", "updatedAt")) | {
        "__typename": "Artifact",
        "id": artifact["id"],
        "artifactSequence": sequence | {"__typename": "ArtifactSequence"},
        "versionIndex": artifact["version"],
        "artifactType": {"name": artifact["type"]},
        "ttlDurationSeconds": -1,
        "ttlIsInherited": True,
        "tags": [],
        "aliases": [],
        "state": "COMMITTED",
        "size": 1,
        "digest": artifact["digest"],
        "digestAlgorithm": artifact["algorithm"],
        "fileCount": len(artifact["files"]),
        "createdAt": CREATED,
    }


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        message = json.loads(self.body())
        if self.headers["Authorization"] != AUTHORIZATION:
            return self.reply({"errors": [{"message": "user is not logged in"}]}, 401)
        try:
            if self.path.endswith("file_stream"):
                self.server.stream(self.path.split("/")[-2], message)
                return self.reply({})
            operation = re.search(r"(?:query|mutation) (\w+)", message["query"])[1]
            self.reply({"data": self.server.answer(operation, message.get("variables") or {})})
        except Refusal as refusal:
            self.reply({"errors": [{"message": str(refusal)}]}, 403)

    def do_PUT(self):
        content = self.body(self.server.bytes_a_second)
        try:
            self.server.admit("upload")
        except Refusal as refusal:
            return self.reply(str(refusal).encode(), 403)
        self.server.files[unquote(self.path)] = content
        self.reply(b"")

    def do_GET(self):
        self.server.admit("download")
        content = self.server.files.get(unquote(self.path))
        self.reply(content or b"", 404 if content is None else 200)

    def body(self, bytes_a_second=None):
        size, content = int(self.headers.get("Content-Length", 0)), bytearray()
        while len(content) < size and (part := self.rfile.read(min(2**16, size - len(content)))):
            content += part
            time.sleep(len(part) / bytes_a_second if bytes_a_second else 0)
        if self.headers["Content-Encoding"] == "gzip":
            content = gzip.decompress(content)
        self.server.received.append(bytes(content))
        return bytes(content)

    def reply(self, content, status=200):
        content = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *line):
        pass
