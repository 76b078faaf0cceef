# The quick checks of .ci/run. They use the tools of the active environment, so their versions match CI's.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types_or: [python, pyi, jupyter]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, pyi, jupyter]
      - id: layers
        name: imports point one way
        entry: lint-imports
        language: system
        files: ^bluesky_tes/
        pass_filenames: false
