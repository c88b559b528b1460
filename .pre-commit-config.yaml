# The hook runs the same checks as CI, from the environment that make builds for them.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, cython-lint and mypy
        entry: make lint
        language: system
        files: \.(py|pyi|pyx|pxd|pxi|toml)$
        pass_filenames: false
