"""The listeners' page.

Which system is which never leaves the server, and the audio goes out under a hash.
"""

from collections.abc import Sequence
from typing import Any

import gradio as gr

from melody_hf.evaluation.listening.pairs import Pair, playable
from melody_hf.evaluation.listening.votes import QUESTIONS, Vote, VoteFile, trials

WORDING = {
    "musicality": ("Musicality", "Which is the better music, whatever its sound quality?"),
    "quality": ("Audio quality", "Which sounds cleaner, with less noise and fewer artefacts?"),
    "text_correlation": ("Text correlation", "Which fits the prompt better?"),
}
CHOICES = ("Clip 1", "Clip 2", "Tie")
LONGEST_NAME = 80


def build_app(pairs: Sequence[Pair], votes: VoteFile) -> gr.Blocks:
    with gr.Blocks(title="Listening test", analytics_enabled=False) as app:
        gr.Markdown(
            "# Listening test\nWear headphones, and hear both clips to the end before you answer."
        )
        with gr.Column() as door:
            name = gr.Textbox(
                label="Your name", info="Use the same one to go on later.", max_length=LONGEST_NAME
            )
            start = gr.Button("Start", variant="primary")
        status = gr.Markdown()
        # The page says whose vote it is and on which trial. So a second click cannot land on the
        # next pair.
        place = gr.Number(visible=False, precision=0)
        with gr.Column(visible=False) as booth:
            prompt = gr.Textbox(label="Prompt", interactive=False)
            with gr.Row():
                players = [
                    gr.Audio(label=label, interactive=False, format="wav", buttons=["download"])
                    for label in CHOICES[:2]
                ]
            answers = [
                gr.Radio(CHOICES, label=WORDING[q][0], info=WORDING[q][1], elem_id=q)
                for q in QUESTIONS
            ]
            submit = gr.Button("Vote", variant="primary")

        def remind(message: str) -> dict[Any, Any]:
            gr.Warning(message)  # an error would cover the questions
            return {status: gr.skip()}

        def show_next(typed: str) -> dict[Any, Any]:
            if not (listener := _listener(typed)):
                return remind("Enter your name first.")
            waiting = [
                (i, trial)
                for i, trial in enumerate(trials(pairs, listener))
                if not votes.has(listener, trial.pair)
            ]
            shown = {door: gr.update(visible=False), booth: gr.update(visible=bool(waiting))}
            if not waiting:
                return shown | {status: "That was the last pair. Thank you."}
            index, (pair, order) = waiting[0]
            rate, clips = playable(pair.paths)
            return (
                shown
                | {
                    status: f"Pair {len(pairs) - len(waiting) + 1} of {len(pairs)}",
                    place: index,
                    prompt: pair.caption,
                }
                | {
                    player: (rate, clips["AB".index(system)])
                    for player, system in zip(players, order, strict=True)
                }
                | dict.fromkeys(answers)
            )

        def vote(typed: str, index: int | None, *chosen: str | None) -> dict[Any, Any]:
            listener = _listener(typed)
            if not listener or index is None or not 0 <= index < len(pairs):
                return remind("Reload the page, and start again.")
            if None in chosen:
                return remind("Answer all three questions.")
            pair, order = trials(pairs, listener)[index]
            winner_of = dict[str | None, str](zip(CHOICES, [*order, "tie"], strict=True))
            winners = {
                question: winner_of[choice]
                for question, choice in zip(QUESTIONS, chosen, strict=True)
            }
            votes.add(Vote(listener, pair.name, pair.digest, order[0], winners))
            return show_next(typed)

        outputs = [door, booth, status, place, prompt, *players, *answers]
        gr.on(
            [start.click, name.submit],
            show_next,
            name,
            outputs,
            api_visibility="private",
            show_progress="hidden",
        )
        submit.click(
            vote, [name, place, *answers], outputs, api_visibility="private", show_progress="hidden"
        )
    return app


def serve(app: gr.Blocks, host: str, port: int | None) -> str:
    """Start serving in the background, and return the address."""
    # The usual ones are fetched.
    theme = gr.themes.Default(font=["system-ui", "sans-serif"], font_mono=["monospace"])
    options = {"prevent_thread_lock": True, "quiet": True, "footer_links": [], "ssr_mode": False}
    return str(app.launch(server_name=host, server_port=port, theme=theme, **options)[1])


def _listener(typed: str | None) -> str:
    return " ".join((typed or "").split()).casefold()[:LONGEST_NAME]
