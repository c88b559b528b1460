"""From a call's arguments to a tape, to jobs on threads or workers, to a result."""
