# Run `pre-commit install` once. pre-commit installs each tool by itself, on any system.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: Lint Python
        entry: ruff check --force-exclude --fix
        language: python
        additional_dependencies: [ruff==0.17.8]
        types: [python]
      - id: ruff-format
        name: Format Python
        entry: ruff format --force-exclude
        language: python
        additional_dependencies: [ruff==0.17.8]
        types: [python]
      - id: biome
        name: Lint JavaScript
        entry: biome lint --error-on-warnings
        language: node
        additional_dependencies: ["@biomejs/biome@2.6.12"]
        files: ^(reports/phantomfit_reports/static/.*\.(js|html)|biome\.json)$
        pass_filenames: false
