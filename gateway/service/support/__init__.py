"""What `oldwire support` gathers, and what the running gateway keeps for it."""
