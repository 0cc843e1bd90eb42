"""`melody-hf listen`."""

import argparse
from pathlib import Path

from melody_hf.checks import check_number
from melody_hf.files import check_writable, user_path


def add_commands(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "listen",
        help="run a blind listening test of two systems",
        description="Serve a blind pairwise listening test, or report its votes.",
    )
    add = parser.add_argument
    add(
        "first",
        type=user_path,
        metavar="A",
        help="a folder of one system's clips, with their captions",
    )
    add("second", type=user_path, metavar="B", help="the other system's, under the same file names")
    add(
        "--votes",
        type=user_path,
        default=Path("votes.jsonl"),
        metavar="FILE",
        help="default: votes.jsonl",
    )
    add(
        "--report",
        action="store_true",
        help="print winning proportions and p-values, and serve nothing",
    )
    add(
        "--host",
        default="127.0.0.1",
        help="0.0.0.0 lets in anyone who can reach this machine (default: 127.0.0.1)",
    )
    add("--port", type=int, help="default: the first free one from 7860")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    if args.port is not None:
        check_number("--port", args.port, 1, 65535)
    if not args.report:
        check_writable(args.votes)
    from melody_hf.evaluation.listening.pairs import find_pairs
    from melody_hf.evaluation.listening.votes import VoteFile

    pairs = find_pairs(args.first, args.second)
    votes = VoteFile(args.votes, pairs)
    if args.report:
        from melody_hf.evaluation.listening.report import report

        if not votes.votes:
            raise ValueError(
                f"There are no votes in {args.votes}. Run the test without --report first, or set "
                "--votes."
            )
        print(report(votes.votes, str(args.first), str(args.second)))
        return
    from melody_hf.evaluation.listening.app import serve

    app = serve(pairs, votes, args.host, args.port)
    print(f"{len(pairs)} pairs at {app.local_url}. Votes go to {args.votes}.", flush=True)
    app.block_thread()
