"""`melody-hf corpus`: compose, render and caption a training corpus."""

import argparse
import sys

from melody_hf.files import user_path


def add_commands(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "corpus", help="compose a captioned training corpus", description=__doc__
    )
    parser.add_argument(
        "-o",
        "--output",
        type=user_path,
        required=True,
        metavar="FOLDER",
        help="a rerun resumes there",
    )
    parser.add_argument(
        "--hours", type=float, default=1.0, metavar="H", help="how much music (default: 1)"
    )
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help="the same seed gives the same corpus"
    )
    parser.add_argument(
        "--workers", type=int, default=1, metavar="N", help="processes to render with (default: 1)"
    )
    parser.add_argument(
        "--styles",
        metavar="A,B",
        help='only these styles; "synthesized" selects those that need no soundfont',
    )
    parser.add_argument(
        "--soundfont",
        type=user_path,
        nargs="+",
        action="extend",
        metavar="F",
        help="General MIDI soundfonts (default: FluidR3 and MuseScore General, as Debian "
        "installs them)",
    )
    whole = parser.add_argument_group("whole pieces with their plans, in place of 20 s clips")
    whole.add_argument("--whole", action="store_true", help="any flag below implies this")
    whole.add_argument(
        "--sources", type=user_path, metavar="FOLDER", help="what `melody-hf sources` gathered"
    )
    whole.add_argument(
        "--stereo",
        type=float,
        metavar="SHARE",
        help="of the pieces, to keep in stereo at 48 kHz (default: 0.04)",
    )
    whole.add_argument(
        "--excerpt",
        type=float,
        metavar="SECONDS",
        help="render only so much of each piece, to get more plans and captions in the same hours",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from melody_hf.corpus import write_corpus, write_pieces

    shared = {name: getattr(args, name) for name in ("seed", "workers", "styles")}
    shared["soundfonts"] = args.soundfont
    given = {"sources": args.sources, "stereo": args.stereo, "excerpt": args.excerpt}
    given = {name: value for name, value in given.items() if value is not None}
    if args.whole or given:
        print(write_pieces(args.output, args.hours, **shared, **given))
    else:
        print(write_corpus(args.output, args.hours, **shared))
        print(
            "These are 20 s clips. Left out: whole pieces and their plans (--whole), and "
            "recordings, scores and sampled instruments (--sources).",
            file=sys.stderr,
        )
