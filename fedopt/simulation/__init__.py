"""Runs a study on this machine, with real party processes and throwaway keys."""
