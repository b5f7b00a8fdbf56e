# The tools come from the `dev` extra, so they are the versions that .ci/run uses.
repos:
  - repo: local
    hooks:
      - {id: ruff-check, name: ruff check, entry: ruff check --fix, language: system, types: [python]}
      - {id: ruff-format, name: ruff format, entry: ruff format, language: system, types: [python]}
      - {id: mypy, name: mypy, entry: mypy, language: system, files: ^torch_vrhalpern/, pass_filenames: false}
      - id: imports
        name: import contracts
        entry: lint-imports --no-cache
        language: system
        files: ^torch_vrhalpern/
        pass_filenames: false
