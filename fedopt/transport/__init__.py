"""Authenticated ZeroMQ links, and their keys."""
