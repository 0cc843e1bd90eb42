"""The paper's blind pairwise listening test."""
