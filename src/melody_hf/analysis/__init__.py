"""Reading a recording: its beats, key, chords, sections and tune."""
