"""From a style to a piece: its form, harmony and arrangement. `studio` makes it sound."""
