"""Fitting a recording to a length, or making a loop of it, from its own bars."""
