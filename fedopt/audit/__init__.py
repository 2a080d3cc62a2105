"""Plays the curious coordinator on a simulated run, to show what it can recover."""
