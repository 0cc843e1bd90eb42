"""The routes that the page's scripts call. They are no public API: `api.py` has that."""

import contextlib
import io
import json
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import fastapi
import numpy as np
import soundfile
from fastapi import Body, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import FileResponse
from pydantic import ValidationError
from starlette.background import BackgroundTask

from melody_hf.demo import limits
from melody_hf.demo.downloads import write_download
from melody_hf.demo.orders import TAKE_ID, Order, TakeId
from melody_hf.demo.radio import Radio
from melody_hf.demo.shelf import RATE, TakeFolder, to_frames
from melody_hf.demo.studio import Studio
from melody_hf.notices import collected

STATIC = Path(__file__).parent / "static"
PIECE_FRAMES = 3 * RATE  # what the player fetches at a time
ORDER_BYTES = 4 * limits.PLAN_CHARACTERS
Id = Annotated[str, fastapi.Path(pattern=TAKE_ID)]


def studio_routes(studio: Studio, radio: Radio) -> list[Any]:
    router = fastapi.APIRouter(prefix="/studio", include_in_schema=False)

    def finished(take: str) -> TakeFolder:
        facts = studio.shelf[take].read() or {}
        if facts.get("state") != "done" or "tune" in facts:
            raise HTTPException(404, "The server no longer has this take. Make it again.")
        studio.shelf[take].touch()
        return studio.shelf[take]

    @router.get("/static/{name}")
    def script(name: str) -> Response:
        if name not in {path.name for path in STATIC.iterdir()}:
            raise HTTPException(404)
        kind = "text/css" if name.endswith(".css") else "text/javascript"
        return FileResponse(STATIC / name, media_type=kind, headers={"Cache-Control": "no-cache"})

    @router.put("/takes/{take}")
    async def order(take: Id, request: Request) -> None:
        content = await _body(request, ORDER_BYTES, "The request is too long. Shorten its texts.")
        with _refusing():
            await run_in_threadpool(studio.accept, take, Order.model_validate_json(content))

    @router.delete("/takes/{take}")
    def cancel(take: Id) -> None:
        studio.cancel(take)

    @router.post("/status")
    def status(takes: Annotated[list[TakeId], Body(max_length=100)]) -> dict[str, Any]:
        return studio.status(takes)

    @router.put("/uploads/{take}")
    async def upload(take: Id, request: Request, name: str, tune: bool = False) -> None:
        advice = f"The file is over {limits.UPLOAD_MEGABYTES} MB. Save it as FLAC or MP3."
        content = await _body(request, limits.UPLOAD_MEGABYTES * 2**20, advice)
        with _refusing():
            await run_in_threadpool(studio.upload, take, name[:200], content, tune)

    @router.get("/takes/{take}/picture")
    def picture(take: Id) -> Response:
        if not studio.shelf[take].picture.exists():
            raise HTTPException(404)
        return FileResponse(studio.shelf[take].picture)

    @router.get("/takes/{take}/sound")
    def sound(take: Id, start: Annotated[int, Query(ge=0)]) -> Response:
        """Of a take that may still be growing. 204 says that there is no more yet."""
        folder = studio.shelf[take]
        if folder.read() is None:
            finished(take)
        count = min(PIECE_FRAMES, folder.frames() - start)
        if count <= 0:
            return Response(status_code=204)
        folder.touch()
        return _as_flac(folder.samples("mix", start, count))

    @router.get("/takes/{take}/download")
    def download(
        take: Id, kind: str, loudness: float | None = None, layers: bool = False
    ) -> Response:
        folder, target = finished(take), Path(tempfile.mkdtemp(dir=studio.shelf.folder))
        try:
            with _refusing(), studio.converting, collected() as notices:
                path = write_download(folder, kind, loudness, layers, target)
        except BaseException:
            shutil.rmtree(target)
            raise
        told = limits.for_visitors(notices, target)
        removal = BackgroundTask(shutil.rmtree, target, ignore_errors=True)
        return FileResponse(path, headers={"X-Notices": json.dumps(told)}, background=removal)

    @router.post("/radio/{listener}")
    def next_chunk(listener: Id, prompt: Annotated[str, Body(embed=True)]) -> Response:
        with _refusing(), collected() as notices:
            samples = radio.pull(listener, prompt)
        if samples is None:
            return Response(status_code=204)
        response = _as_flac(samples)
        response.headers["X-Notices"] = json.dumps(
            limits.for_visitors(notices, studio.shelf.folder)
        )
        return response

    @router.delete("/radio/{listener}")
    def leave(listener: Id) -> None:
        radio.close(listener)

    return list(router.routes)


@contextlib.contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except ValidationError as error:
        first = error.errors()[0]
        raise HTTPException(400, f"{' '.join(map(str, first['loc']))}: {first['msg']}.") from None
    except (ValueError, FloatingPointError) as error:
        raise HTTPException(400, str(error)) from None


async def _body(request: Request, limit: int, refusal: str) -> bytes:
    content = bytearray()
    async for block in request.stream():
        content += block
        if len(content) > limit:
            raise HTTPException(413, refusal)
    return bytes(content)


def _as_flac(samples: np.ndarray) -> Response:
    """Lossless, so that pieces join without a seam."""
    content = io.BytesIO()
    soundfile.write(content, to_frames(samples), RATE, format="FLAC")
    return Response(content.getvalue(), media_type="audio/flac")
