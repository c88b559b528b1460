"""From users' functions to graphs: by tracing where that is possible, and by callbacks where not."""
