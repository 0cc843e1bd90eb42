"""What is said of a piece, from one word to a paragraph."""
