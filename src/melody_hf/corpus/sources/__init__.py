"""The public recordings, scores, samples and rooms that whole pieces are made with."""
