"""From the flags of a command, or the cells of a row, to files. Only playing needs torch."""
