"""What everyone in a run agrees on, and its file."""
