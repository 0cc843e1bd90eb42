"""Winning proportions and Wilcoxon's signed-rank test, as in the paper's comparisons."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from melody_hf.evaluation.listening.votes import QUESTIONS, Vote
from melody_hf.evaluation.markdown import markdown_table

PREFERENCE = {"A": 1, "B": -1, "tie": 0}


class Outcome(NamedTuple):
    counts: Counter[str]
    proportion: float  # A's share of all wins
    p_value: float


def outcome(votes: Sequence[Vote], question: str) -> Outcome:
    """A tie is a win for both.

    The test is on each pair's mean preference: votes on one pair are not independent.
    """
    counts = Counter(vote.winners[question] for vote in votes)
    by_pair = defaultdict(list)
    for vote in votes:
        by_pair[vote.pair].append(PREFERENCE[vote.winners[question]])
    leanings = [mean for preferences in by_pair.values() if (mean := np.mean(preferences))]
    p_value = float(stats.wilcoxon(leanings).pvalue) if len(leanings) > 1 else 1.0
    return Outcome(counts, (counts["A"] + counts["tie"]) / (len(votes) + counts["tie"]), p_value)


def report(votes: Sequence[Vote], first: str, second: str) -> str:
    rows = [["", "A better", "B better", "Ties", "A's proportion", "B's proportion", "Wilcoxon p"]]
    for question in QUESTIONS:
        counts, proportion, p_value = outcome(votes, question)
        tallies = [str(counts[winner]) for winner in PREFERENCE]
        figures = [*tallies, f"{proportion:.3f}", f"{1 - proportion:.3f}"]
        rows.append([question.replace("_", " ").capitalize(), *figures, f"{p_value:.3g}"])
    listeners, pairs = len({vote.listener for vote in votes}), len({vote.pair for vote in votes})
    counted = f"Comparisons: {len(votes)}. Listeners: {listeners}. Pairs: {pairs}."
    summary = f"A: {first}\nB: {second}\n{counted}"
    return f"{summary}\n\n{markdown_table(rows)}"
