"""What a fit gives whose periods were balanced one by one, and the strategies of any long table."""
