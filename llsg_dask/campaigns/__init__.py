"""Private: what each command does, on one resumable fan-out."""
