"""The messages and both sides' state machines. Nothing here imports a socket."""
