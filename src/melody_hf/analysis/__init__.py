"""Reading a recording: its beat, its key and chords, and a hummed tune. No model is involved."""
