"""From a piece to a record: instruments, effects, a room, a mix and a master."""
