"""`melody-hf demo`."""

import argparse
import ipaddress
import os
import signal
from pathlib import Path

from melody_hf.checks import check_number
from melody_hf.files import real_path
from melody_hf.jobs.process import starting_up
from melody_hf.storage.defaults import DEFAULT_MODEL

EXPIRING = "Takes expire, and are deleted when the demo stops. To keep them, give --takes FOLDER."


def add_commands(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser("demo", help="serve the web demo")
    add = parser.add_argument
    add(
        "--model",
        metavar="M",
        help=f"a name, a folder or a Hub id (default: $MELODY_MODEL, or {DEFAULT_MODEL})",
    )
    add(
        "--lora",
        metavar="L",
        help="a LoRA to apply: a file, a folder or a Hub id (default: $MELODY_LORA)",
    )
    add("--device", help="cpu, cuda or mps (default: the best one there is)")
    add("--host", help="the address to listen on (default: $GRADIO_SERVER_NAME, or 127.0.0.1)")
    add("--port", type=int, help="default: $GRADIO_SERVER_PORT, or the first free one from 7860")
    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--takes",
        metavar="FOLDER",
        help="keep takes there (default: $MELODY_TAKES, or your data folder unless it is public)",
    )
    add("--expire", action="store_true", help="let takes expire, as a public demo does")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    if args.port is not None:
        check_number("--port", args.port, 1, 65535)
    takes = takes_folder(args)
    model = args.model or os.environ.get("MELODY_MODEL")
    lora = args.lora or os.environ.get("MELODY_LORA")
    with starting_up():
        from melody_hf.demo import zero_gpu  # isort: skip (it must come before torch)
        from melody_hf.cli.loading import load_pipeline
        from melody_hf.demo.server import serving

        pipe = load_pipeline(model, lora, "cpu" if zero_gpu() else args.device)
    # So that the temporary files are removed then too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with serving(pipe, lora, args.host, args.port, takes) as page:
        print(f"Takes are kept in {takes}" if takes else EXPIRING, flush=True)
        page.block_thread()


def takes_folder(args: argparse.Namespace) -> Path | None:
    """None where takes expire: strangers must not fill the disk, nor leave their uploads on it."""
    import platformdirs

    named = args.takes or os.environ.get("MELODY_TAKES")
    if args.expire or (not named and _is_public(args.host)):
        return None
    return real_path(named or platformdirs.user_data_path("melody-hf", appauthor=False) / "takes")


def _is_public(host: str | None) -> bool:
    """On a Space, behind a proxy or a shared link, or listening to other machines."""
    variable = os.environ.get
    is_shared = variable("GRADIO_SHARE", "").lower() == "true"
    if is_shared or variable("SPACE_ID") or variable("GRADIO_ROOT_PATH"):
        return True
    host = host or variable("GRADIO_SERVER_NAME") or "localhost"
    try:
        return not ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host != "localhost"
