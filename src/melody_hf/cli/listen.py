"""Serve a blind pairwise listening test, or report its votes."""

import argparse

from melody_hf.cli.flags import add_flags
from melody_hf.files import check_writable, user_path
from melody_hf.options import Option

OPTIONS = {
    "votes": Option("Default: votes.jsonl.", "file"),
    "report": Option("Print winning proportions and p-values, and serve nothing.", "switch"),
    "host": Option("Default: 127.0.0.1. 0.0.0.0 lets in all who can reach this machine.", "text"),
    "port": Option("Default: the first free one from 7860.", "whole", (1, 65535)),
}


def add_commands(commands: argparse._SubParsersAction) -> None:
    summary = "run a blind listening test of two systems"
    parser = commands.add_parser("listen", help=summary, description=__doc__)
    add = parser.add_argument
    add("first", type=user_path, metavar="A", help="A folder of one system's captioned clips.")
    add("second", type=user_path, metavar="B", help="The other's, under the same file names.")
    add_flags(parser, OPTIONS)
    parser.set_defaults(run=run, votes="votes.jsonl", host="127.0.0.1")


def run(args: argparse.Namespace) -> None:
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
