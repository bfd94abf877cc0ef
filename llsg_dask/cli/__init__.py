"""Private: the thin commands of ``llsg``."""
