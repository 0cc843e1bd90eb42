"""`melody-hf sources`: gather the public recordings, scores, samples and rooms of the corpus."""

import argparse

from melody_hf.cli.flags import add_flags
from melody_hf.options import Option

OPTIONS = {
    "output": Option("A rerun fetches only what is missing there.", "folder"),
    "only": Option("Only these sources, as A,B.", "text"),
}


def add_commands(commands: argparse._SubParsersAction) -> None:
    summary = "gather the public material that the corpus uses"
    parser = commands.add_parser("sources", help=summary, description=__doc__)
    add_flags(parser, OPTIONS, needs_output=True)
    parser.add_argument(
        "--from",
        dest="copies",
        type=_named_folder,
        action="append",
        default=[],
        metavar="NAME=FOLDER",
        help="Take a source from a clone or a folder that you have.",
    )
    parser.set_defaults(run=run)


def _named_folder(text: str) -> tuple[str, str]:
    name, _, folder = text.partition("=")
    if not folder:
        raise argparse.ArgumentTypeError("write NAME=FOLDER, as in lieder=~/Lieder")
    return name, folder


def run(args: argparse.Namespace) -> None:
    from melody_hf.corpus import gather_sources
    from melody_hf.corpus.sources.manifest import Library, load_sources

    names = None if args.only is None else [name.strip() for name in args.only.split(",")]
    failures = gather_sources(args.output, names, dict(args.copies))
    print(f"{args.output}: {len(Library(args.output).names)} of {len(load_sources())} sources")
    if failures:
        lines = "".join(f"\n  {name}: {reason}" for name, reason in failures.items())
        raise OSError(f"These could not be gathered. The corpus can be made without them.{lines}")
