"""`melody-hf demo`."""

import argparse
import os
import signal

from melody_hf.checks import check_number


def add_commands(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser("demo", help="serve the web demo")
    add = parser.add_argument
    add(
        "--model",
        metavar="M",
        help="a folder or a Hub id (default: $MELODY_MODEL, or melody-small)",
    )
    add(
        "--lora",
        metavar="L",
        help="a LoRA to apply: a file, a folder or a Hub id (default: $MELODY_LORA)",
    )
    add("--device", help="cpu, cuda or mps (default: the best one there is)")
    add("--host", help="the address to listen on (default: $GRADIO_SERVER_NAME, or 127.0.0.1)")
    add("--port", type=int, help="default: $GRADIO_SERVER_PORT, or the first free one from 7860")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    if args.port is not None:
        check_number("--port", args.port, 1, 65535)
    from melody_hf.demo import zero_gpu  # isort: skip (it must come before torch)
    from melody_hf.cli.loading import load_pipeline
    from melody_hf.demo.server import serving

    model = args.model or os.environ.get("MELODY_MODEL")
    lora = args.lora or os.environ.get("MELODY_LORA")
    pipe = load_pipeline(model, lora, "cpu" if zero_gpu() else args.device)
    # So that visitors' files are removed then too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with serving(pipe, lora, args.host, args.port) as page:
        page.block_thread()
