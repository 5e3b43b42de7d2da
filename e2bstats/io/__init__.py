"""Files: users' tables and stored results."""
