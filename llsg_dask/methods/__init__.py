"""Private: the ways to remove starlight, one file each."""
