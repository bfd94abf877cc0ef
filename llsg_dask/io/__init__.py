"""Private: users' files in, target stores and result folders out."""
