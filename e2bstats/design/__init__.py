"""What a table becomes: named arrays (`Sample`), what they stand for, and the basis G."""
