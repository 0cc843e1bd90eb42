"""A stand-in for the Hub on loopback, which answers the routes that huggingface_hub calls."""

import base64
import hashlib
import json
import os
import re
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

TOKEN = "hf_standin"
REPO = r"(?P<repo>(?:spaces/)?[^/]+/[^/]+?)"


class StandInHub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Routes)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.created, self.history, self.blobs, self.downloaded = {}, {}, {}, []

    def commit(self, repo, files):
        sha = hashlib.sha1(os.urandom(8)).hexdigest()
        self.history.setdefault(repo, {})[sha] = files
        return sha

    def head(self, repo):
        return list(self.history[repo])[-1]

    def files(self, repo):
        return dict(self.history[repo][self.head(repo)])


class Routes(BaseHTTPRequestHandler):
    def handle_route(self):
        hub, path = self.server, unquote(urlsplit(self.path).path).replace("/api/models/", "/api/")
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        allowed = self.headers.get("Authorization") == f"Bearer {TOKEN}"
        if self.command == "POST" and not allowed:
            return self.reply({"error": "Invalid credentials"}, 401)
        for pattern, route in {
            "/api/repos/create": self.create,
            "/api/validate-yaml": lambda: self.reply({}),
            r"/blobs/(?P<oid>\w+)": self.store,
            rf"/{REPO}\.git/info/lfs/objects/batch": self.batch,
            rf"/api/{REPO}/preupload/main": self.preupload,
            rf"/api/{REPO}/commit/main": self.commit,
            rf"/api/{REPO}/tree/(?P<revision>\w+)": self.tree,
            rf"/api/{REPO}/revision/(?P<revision>\w+)": lambda repo, revision: self.reply(
                {"id": repo, "sha": revision}
            ),
            rf"/{REPO}/resolve/(?P<revision>\w+)/(?P<name>.+)": self.resolve,
        }.items():
            if found := re.fullmatch(pattern, path):
                parts = found.groupdict()
                repo = parts.get("repo")
                if repo and (
                    repo not in hub.created or (hub.created[repo].get("visibility") and not allowed)
                ):
                    break
                if parts.get("revision") == "main":
                    parts["revision"] = hub.head(repo)
                return route(**parts)
        return self.reply({"error": "Repository not found"}, 404, {"X-Error-Code": "RepoNotFound"})

    do_GET = do_HEAD = do_POST = do_PUT = handle_route

    def create(self):
        asked = json.loads(self.body)
        if asked["organization"] == "free" and asked.get("hardware") != "zero-a10g":
            return self.reply({"error": "Payment required"}, 402)
        kind = "spaces/" * (asked["type"] == "space")
        repo = f"{kind}{asked['organization'] or 'me'}/{asked['name']}"
        if not (exists := repo in self.server.created):
            self.server.created[repo] = asked
            self.server.commit(repo, {})
        self.reply({"url": f"{self.server.url}/{repo}"}, 409 if exists else 200)

    def preupload(self, repo):
        paths = [file["path"] for file in json.loads(self.body)["files"]]
        modes = {path: "lfs" if path.endswith(".safetensors") else "regular" for path in paths}
        self.reply(
            {
                "files": [
                    {"path": path, "uploadMode": modes[path], "shouldIgnore": False}
                    for path in paths
                ]
            }
        )

    def batch(self, repo):
        blobs, url = json.loads(self.body)["objects"], self.server.url
        self.reply(
            {
                "objects": [
                    blob | {"actions": {"upload": {"href": f"{url}/blobs/{blob['oid']}"}}}
                    for blob in blobs
                ]
            }
        )

    def store(self, oid):
        self.server.blobs[oid] = self.body
        self.reply({})

    def commit(self, repo):
        files = self.server.files(repo)
        for line in map(json.loads, self.body.splitlines()):
            kind, value = line["key"], line["value"]
            if kind == "deletedFile":
                del files[value["path"]]
            elif kind != "header":
                content = (
                    base64.b64decode(value["content"])
                    if kind == "file"
                    else self.server.blobs[value["oid"]]
                )
                files[value["path"]] = content
        sha = self.server.commit(repo, files)
        self.reply({"commitOid": sha, "commitUrl": f"{self.server.url}/{repo}/commit/{sha}"})

    def tree(self, repo, revision):
        files = self.server.history[repo][revision].items()
        self.reply(
            [
                {"type": "file", "path": p, "size": len(c), "oid": hashlib.sha1(c).hexdigest()}
                for p, c in files
            ]
        )

    def resolve(self, repo, revision, name):
        content = self.server.history[repo][revision][name]
        self.server.downloaded.append(name)
        self.reply(
            content, headers={"X-Repo-Commit": revision, "ETag": hashlib.sha1(content).hexdigest()}
        )

    def reply(self, content, status=200, headers=None):
        content = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        for name, value in {"Content-Length": len(content), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content)

    def log_message(self, *_):
        pass
