"""The back end that turns a program into machine code, with the same bits as the tape."""
