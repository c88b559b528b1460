"""The back end that turns a program into a tape, which the core interprets."""
