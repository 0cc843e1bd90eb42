"""The server of the listeners' page. Which system is which never leaves it."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import fastapi
import gradio as gr
import soundfile
from fastapi import Body, HTTPException, Response

from melody_hf.evaluation.listening.pairs import Pair, playable
from melody_hf.evaluation.listening.votes import QUESTIONS, Trial, Vote, VoteFile, trials

PAGE = Path(__file__).with_name("page.html")
LONGEST_NAME = 80
Choice = Literal["1", "2", "tie"]


def serve(pairs: Sequence[Pair], votes: VoteFile, host: str, port: int | None) -> gr.Blocks:
    """Start serving in the background. Gradio finds a port, and can share the page."""
    with gr.Blocks(analytics_enabled=False) as app:
        pass  # our own route takes the place of its page
    app.launch(
        server_name=host,
        server_port=port,
        prevent_thread_lock=True,
        quiet=True,
        ssr_mode=False,
        app_kwargs={"routes": _routes(pairs, votes)},
    )
    return app


def _routes(pairs: Sequence[Pair], votes: VoteFile) -> list[Any]:
    router = fastapi.APIRouter(include_in_schema=False)

    def trial_at(name: str, place: int, digest: str) -> Trial:
        """The page says which trial it means, so a late or repeated vote cannot land on another."""
        own = trials(pairs, _listener(name))
        if not 0 <= place < len(own) or own[place].pair.digest != digest:
            raise HTTPException(409, "The test's clips have changed, so that vote was not counted.")
        return own[place]

    @router.get("/")
    def page() -> Response:
        return Response(PAGE.read_bytes(), media_type="text/html")

    @router.get("/next")
    def next_trial(name: str) -> dict[str, Any] | None:
        listener = _listener(name)
        own = enumerate(trials(pairs, listener))
        waiting = [(place, pair) for place, (pair, _) in own if not votes.has(listener, pair)]
        if not waiting:
            return None
        place, pair = waiting[0]
        count = f"Pair {len(pairs) - len(waiting) + 1} of {len(pairs)}"
        return {"place": place, "digest": pair.digest, "prompt": pair.caption, "count": count}

    @router.get("/clip")
    def clip(name: str, place: int, digest: str, number: Literal["1", "2"]) -> Response:
        pair, order = trial_at(name, place, digest)
        rate, clips = playable(pair.paths)
        content = io.BytesIO()
        soundfile.write(content, clips["AB".index(order[int(number) - 1])], rate, format="WAV")
        return Response(content.getvalue(), media_type="audio/wav")

    @router.post("/vote")
    def vote(
        name: str, place: int, digest: str, chosen: Annotated[dict[str, Choice], Body()]
    ) -> None:
        pair, order = trial_at(name, place, digest)
        if set(chosen) != set(QUESTIONS):
            raise HTTPException(400, "Answer all three questions.")
        winner_of = {"1": order[0], "2": order[1], "tie": "tie"}
        winners = {question: winner_of[chosen[question]] for question in QUESTIONS}
        votes.add(Vote(_listener(name), pair.name, pair.digest, order[0], winners))

    return list(router.routes)


def _listener(typed: str) -> str:
    if not (name := " ".join(typed.split()).casefold()[:LONGEST_NAME]):
        raise HTTPException(400, "Enter your name first.")
    return name
