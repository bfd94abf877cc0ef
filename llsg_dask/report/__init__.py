"""Private: figures and HTML pages."""
