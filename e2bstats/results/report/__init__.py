"""The summary as text, HTML and LaTeX, and the web report."""
