"""The routes that the page's scripts call. They are no public API: `api.py` has that."""

import contextlib
import functools
import json
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import fastapi
from fastapi import Body, Cookie, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import FileResponse, JSONResponse
from pydantic import TypeAdapter

from melody_hf.demo import contents, limits, playback
from melody_hf.demo.downloads import write_download
from melody_hf.demo.lanes import lanes_of
from melody_hf.demo.radio import Radio
from melody_hf.demo.store import PICTURE, SCORE, TAKE_ID, Take
from melody_hf.demo.takes import MissingInput, TakeQueue
from melody_hf.demo.wording import in_page_words
from melody_hf.notices import collected

STATIC = Path(__file__).parent / "static"
ORDER_BYTES = 4 * limits.PLAN_CHARACTERS
Id = Annotated[str, fastapi.Path(pattern=TAKE_ID)]
# A browser keeps a list for each port, and the demo takes the first free one. Cookies know no port.
COOKIE, COOKIE_SECONDS = "melody-hf-browser", 400 * 24 * 3600  # the most that browsers allow
Browser = Annotated[str | None, Cookie(alias=COOKIE, pattern=TAKE_ID)]
_ORDER = TypeAdapter(dict[str, Any])


class _Download(FileResponse):
    """Its folder is deleted once the file is closed, however the sending ends."""

    async def __call__(self, *arguments: Any) -> None:  # type: ignore[override]
        try:
            await super().__call__(*arguments)
        finally:
            shutil.rmtree(Path(self.path).parent, ignore_errors=True)


def page_routes(queue: TakeQueue, radio: Radio) -> list[Any]:
    router, store = fastapi.APIRouter(prefix="/ui", include_in_schema=False), queue.store

    @contextlib.contextmanager
    def stored(take: str, with_sound: bool = False) -> Iterator[Take]:
        with _refusing(), store.reading(take) as found:
            if found is None or (with_sound and "tune" in found.facts):
                raise HTTPException(404, "The server no longer has this take. Make it again.")
            yield found

    finished = functools.partial(stored, with_sound=True)

    @router.get("/static/{name}")
    def script(name: str) -> Response:
        if name not in {path.name for path in STATIC.iterdir()}:
            raise HTTPException(404)
        kind = "text/css" if name.endswith(".css") else "text/javascript"
        return FileResponse(STATIC / name, media_type=kind, headers={"Cache-Control": "no-cache"})

    @router.get("/takes")
    def own_takes(response: Response, browser: Browser = None) -> list[str]:
        """The ids of those that this browser has made or uploaded, oldest first."""
        browser = browser or secrets.token_hex(16)
        response.set_cookie(COOKIE, browser, COOKIE_SECONDS, httponly=True, samesite="lax")
        return store.made_by(browser)

    @router.put("/takes/{take}")
    async def order(take: Id, request: Request, browser: Browser = None) -> None:
        content = await _body(request, ORDER_BYTES, "The request is too long. Shorten its texts.")
        with _refusing():
            await run_in_threadpool(queue.accept, take, _ORDER.validate_json(content), browser)

    @router.delete("/takes/{take}")
    def remove(take: Id) -> None:
        if not queue.remove(take):
            raise HTTPException(409, "This take is in use. Try again later.")

    @router.post("/status")
    def status(takes: Annotated[list[str], Body(max_length=100)]) -> dict[str, Any]:
        return {"takes": {take: queue.status(take) for take in takes}, "idle": queue.is_idle()}

    @router.put("/uploads/{take}")
    async def upload(take: Id, request: Request, name: str, browser: Browser = None) -> None:
        advice = f"The file is over {limits.UPLOAD_MEGABYTES} MB. Save it as FLAC or MP3."
        content = await _body(request, limits.UPLOAD_MEGABYTES * 2**20, advice)
        with _refusing():
            await run_in_threadpool(queue.upload, take, name[:200], content, browser)

    @router.get("/takes/{take}/tune")
    def tune(take: Id) -> dict[str, Any]:
        with stored(take) as found, queue.converting, collected() as notices:
            notes = contents.count_tune(found)
            return {"notes": notes, "notices": limits.for_visitors(notices, found.file)}

    @router.get("/takes/{take}/file")
    def file(take: Id) -> Response:
        """For the Python of a take that was made from it."""
        with stored(take) as found:
            return _Download(shutil.copy(found.file, tempfile.mkdtemp(dir=store.scratch)))

    @router.get("/takes/{take}/picture")
    def picture(take: Id) -> Response:
        with finished(take) as found:
            return Response((found.folder / PICTURE).read_bytes(), media_type="image/jpeg")

    @router.get("/takes/{take}/lanes")
    def lanes(take: Id) -> Response:
        with finished(take) as found:
            has_score = (found.folder / SCORE).is_file()
            return JSONResponse(lanes_of(found) if has_score else None)

    @router.get("/takes/{take}/sound")
    def sound(take: Id, start: Annotated[int, Query(ge=0)]) -> Response:
        """Of a take that may still be growing."""
        pcm = queue.early_piece(take, start)
        if pcm is None:
            with finished(take) as found:
                pcm = playback.piece_of_wav(found.sound(), start)
        return _as_flac(pcm)

    @router.get("/takes/{take}/download")
    def download(
        take: Id, kind: str, loudness: float | None = None, layers: bool = False
    ) -> Response:
        target = Path(tempfile.mkdtemp(dir=store.scratch))
        try:
            with finished(take) as found, queue.converting, collected() as notices:
                path = write_download(found, kind, loudness, layers, target)
        except BaseException:
            shutil.rmtree(target)
            raise
        told = limits.for_visitors(notices, *target.iterdir())
        return _Download(path, headers={"X-Notices": json.dumps(told)})

    @router.post("/radio/{listener}")
    def next_chunk(listener: Id, prompt: Annotated[str, Body(embed=True)]) -> Response:
        with _refusing(), collected() as notices:
            samples = radio.pull(listener, prompt)
        response = _as_flac(b"" if samples is None else playback.to_pcm(samples))
        response.headers["X-Notices"] = json.dumps(limits.for_visitors(notices))
        return response

    @router.delete("/radio/{listener}")
    def leave(listener: Id) -> None:
        radio.close(listener)

    return list(router.routes)


@contextlib.contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except (ValueError, FloatingPointError) as error:
        status = 410 if isinstance(error, MissingInput) else 400
        raise HTTPException(status, in_page_words(str(error))) from None
    except OSError:  # its message names the server's folders
        raise HTTPException(500, limits.DISK_FAILED) from None


async def _body(request: Request, limit: int, refusal: str) -> bytes:
    content = bytearray()
    async for block in request.stream():
        content += block
        if len(content) > limit:
            raise HTTPException(413, refusal)
    return bytes(content)


def _as_flac(pcm: bytes) -> Response:
    """204 says that there is no more, or no more yet."""
    if not pcm:
        return Response(status_code=204)
    return Response(playback.to_flac(pcm), media_type="audio/flac")
