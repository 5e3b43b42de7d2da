"""Whether a sample can identify what is asked of it."""
