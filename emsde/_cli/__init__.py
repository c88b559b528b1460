"""The `emsde` command."""
