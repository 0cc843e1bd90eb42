"""`melody-hf push`."""

import argparse
from pathlib import Path

from melody_hf.cli.flags import add_flags
from melody_hf.options import Option
from melody_hf.storage.defaults import DEFAULT_MODEL

OPTIONS = {
    "model": Option(f"The pipeline: a folder or a Hub id. Default: {DEFAULT_MODEL}.", "text"),
    "lora": Option("Publish this LoRA. With --space, apply it in the demo.", "text"),
    "space": Option("Publish the demo of the model as a Space.", "switch"),
    "hardware": Option("Of a new Space, such as cpu-basic, or zero-a10g for ZeroGPU.", "text"),
    "private": Option("Make a new repository private.", "switch"),
}


def add_commands(commands: argparse._SubParsersAction) -> None:
    summary = "publish a pipeline, a LoRA or the demo on the Hugging Face Hub"
    parser = commands.add_parser("push", help=summary)
    parser.add_argument("repo_id", metavar="REPO", help="As user/name. It is made if need be.")
    add_flags(parser, OPTIONS)
    parser.set_defaults(run=run, private=None)


def run(args: argparse.Namespace) -> None:
    if args.hardware and not args.space:
        raise ValueError("--hardware is for a Space. Add --space.")
    if args.model and args.lora and not args.space:
        raise ValueError(
            "A model and a LoRA need a repository each. Push them one at a time, or add --space."
        )
    if args.space:
        from melody_hf.demo.space import push_space
    from melody_hf.pipeline.melody import MeLoDyPipeline
    from melody_hf.storage.hub import check_repo_id, push_folder, push_lora
    from melody_hf.storage.lora import default_model

    check_repo_id(args.repo_id)
    if args.lora and not args.space:
        print(push_lora(args.lora, args.repo_id, private=args.private))
        return
    # Loaded only to be sure that it loads: its files go as they are stored.
    model = args.model or default_model(args.lora)
    pipe = MeLoDyPipeline.from_pretrained(model, text_encoder=None, tokenizer=None)
    assert pipe.folder is not None
    if args.lora:
        pipe.load_lora_weights(args.lora)
    if args.space:
        source = pipe.folder if pipe.folder == Path(model).expanduser().absolute() else model
        print(push_space(args.repo_id, source, args.lora, args.hardware, private=args.private))
    else:
        print(push_folder(pipe.folder, args.repo_id, private=args.private))
