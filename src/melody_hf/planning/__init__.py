"""From a prompt and musical arguments to a plan."""
