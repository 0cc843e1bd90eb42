"""From a prompt and musical arguments to a plan, and from a recording to one."""
