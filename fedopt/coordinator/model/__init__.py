"""Fits a study's model, and makes the table that a statistician reads."""
