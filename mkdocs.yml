site_name: phantomfit
copyright: Research software, not a medical device. MIT licence.
strict: true
use_directory_urls: false # so that site/index.html opens without a server
exclude_docs: "*.py"
hooks: [docs/generate.py]

theme:
  name: material
  font: false # web fonts would be fetched from another host
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default }
    - { media: "(prefers-color-scheme: dark)", scheme: slate }
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., common, operations, studies]
          options:
            preload_modules: [phantomfit_common, phantomfit_operations, phantomfit_studies]
            filters: ["!^_"]
            group_by_category: false
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How to:
      - how-to/course.md
      - how-to/case.md
      - how-to/fit.md
      - how-to/uncertainty.md
      - how-to/python.md
      - how-to/dashboard.md
      - how-to/validate.md
      - how-to/dose.md
      - how-to/plan.md
      - how-to/analyses.md
      - how-to/engines.md
      - how-to/optimize.md
      - how-to/serve.md
      - how-to/jobs.md
      - how-to/projects.md
      - how-to/client.md
      - how-to/slurm.md
      - how-to/upgrade.md
  - Reference:
      - reference/phantom.md
      - reference/uncertainty.md
      - reference/case-file.md
      - reference/course-file.md
      - reference/structures.md
      - reference/doses.md
      - reference/registrations.md
      - reference/protocols.md
      - reference/exports.md
      - reference/algorithms.md
      - reference/commands.md
      - reference/python.md
      - reference/patient-data.md
      - reference/rest-api.md
      - reference/routes.md
      - reference/architecture.md
      - reference/glossary.md
      - reference/bibliography.md
  - measurements.md
  - changelog.md
