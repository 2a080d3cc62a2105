"""What the methods and the games share."""
