"""The set-up that `simulate` and the estimators share: from arguments to a problem, and from there to jobs."""
