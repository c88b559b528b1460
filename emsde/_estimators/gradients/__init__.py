"""The derivatives of an expectation: along the paths where that is right, and otherwise by differences."""
