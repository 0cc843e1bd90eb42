"""`melody-hf corpus`: compose, render and caption a training corpus."""

import argparse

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
    parser.add_argument("--whole", action="store_true", help=argparse.SUPPRESS)  # they always are
    parser.add_argument(
        "--sources", type=user_path, metavar="FOLDER", help="what `melody-hf sources` gathered"
    )
    parser.add_argument(
        "--stereo",
        type=float,
        default=0.04,
        metavar="SHARE",
        help="of the pieces, to keep in stereo at 48 kHz (default: 0.04)",
    )
    parser.add_argument(
        "--excerpt",
        type=float,
        metavar="SECONDS",
        help="render only so much of each piece, to get more plans and captions in the same hours",
    )
    parser.add_argument(
        "--no-audio",
        dest="audio",
        action="store_false",
        help="write only scores, plans and captions, which is all that the arranger learns from",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from melody_hf.corpus import write_corpus

    names = ("seed", "workers", "styles", "sources", "stereo", "excerpt", "audio")
    options = {name: getattr(args, name) for name in names}
    print(write_corpus(args.output, args.hours, soundfonts=args.soundfont, **options))
