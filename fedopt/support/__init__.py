"""What every folder may use: settings, SQLite files, progress, limits and array types."""
