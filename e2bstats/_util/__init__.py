"""Arrays, threads, progress, size limits and warning filters. No statistics."""
