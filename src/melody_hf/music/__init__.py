"""Keys, chords, time signatures, and the plan of a piece with its files. Nothing here needs torch.

Pitches are MIDI numbers, and a pitch class is a pitch modulo 12.
"""
