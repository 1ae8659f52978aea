"""The log of everything learned, its consumers' cursors, and the drivers' state. See docs/reference/journal.md."""
