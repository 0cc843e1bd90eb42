"""What the page's scripts ask of the demo's server, with no browser."""

import io
import json
import secrets

import httpx
import soundfile


class Visitor:
    def __init__(self, url):
        self.http = httpx.Client(base_url=url, timeout=600, verify=False)  # there is no TLS
        events = self.http.get("config").json()["dependencies"]
        self.own_takes()  # as the page does first, which gives it its cookie
        self.work = next(each["id"] for each in events if each["targets"][0][1] == "submit")

    def order(self, take=None, **order):
        """The take's id. A refusal is a ValueError."""
        take = take or secrets.token_hex(16)
        _checked(self.http.put(f"ui/takes/{take}", json={"verb": "generate", "seed": 0} | order))
        return take

    def finish(self, take):
        """Its facts, once it is made or has failed."""
        session = {"session_hash": secrets.token_hex(8)}
        event = {"data": [], "fn_index": self.work, "event_data": {"take": take}} | session
        _checked(self.http.post("gradio_api/queue/join", json=event))
        with self.http.stream("GET", "gradio_api/queue/data", params=session) as messages:
            for line in messages.iter_lines():
                if line and json.loads(line.removeprefix("data:"))["msg"] == "close_stream":
                    break
        return self.facts(take)

    def make(self, **order):
        take = self.order(**order)
        if (facts := self.finish(take))["state"] != "done":
            raise ValueError(facts["error"])
        return take

    def facts(self, take):
        return _checked(self.http.post("ui/status", json=[take])).json()["takes"][take]

    def own_takes(self):
        return _checked(self.http.get("ui/takes")).json()

    def remove(self, take):
        _checked(self.http.delete(f"ui/takes/{take}"))

    def piece(self, take, start):
        """What the player gets from that frame on, as (2, N); None at the end."""
        content = _checked(self.http.get(f"ui/takes/{take}/sound?start={start}")).content
        return soundfile.read(io.BytesIO(content), dtype="float32")[0].T if content else None

    def upload(self, content, name="clip.wav", tune=False):
        take = secrets.token_hex(16)
        _checked(self.http.put(f"ui/uploads/{take}", params={"name": name}, content=content))
        if tune:
            _checked(self.http.get(f"ui/takes/{take}/tune"))
        return take

    def lanes(self, take):
        """The notes of each, by its name."""
        lanes = _checked(self.http.get(f"ui/takes/{take}/lanes")).json()["lanes"]
        return {lane["name"]: lane["notes"] for lane in lanes}

    def download(self, take, kind="wav", **query):
        address = f"ui/takes/{take}/download"
        return _checked(self.http.get(address, params={"kind": kind} | query)).content

    def samples(self, take, **query):
        """(channels, N)."""
        content = io.BytesIO(self.download(take, **query))
        return soundfile.read(content, dtype="float32", always_2d=True)[0].T


def _checked(response):
    if response.is_error and "json" in response.headers["content-type"]:
        raise ValueError(response.json()["detail"])
    return response.raise_for_status()
