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
  - method.md
  - evidence.md
  - Accumulate a course:
      - how-to/course.md
      - how-to/dose.md
      - how-to/uncertainty.md
  - Test a registration tool:
      - tutorial.md
      - how-to/case.md
      - how-to/fit.md
      - how-to/validate.md
      - how-to/analyses.md
  - Study a cohort:
      - how-to/cohort.md
      - how-to/python.md
  - Plan a fraction:
      - how-to/plan.md
      - how-to/tune.md
  - Run the service:
      - how-to/service.md
      - how-to/dashboard.md
      - how-to/jobs.md
      - how-to/client.md
      - how-to/serve.md
      - how-to/slurm.md
      - how-to/projects.md
      - how-to/upgrade.md
  - Optimize your own simulator:
      - how-to/optimize.md
      - how-to/benchmark.md
      - how-to/engines.md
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
  - Measurements:
      - measurements/index.md
      - measurements/fits.md
      - measurements/uncertainty.md
      - measurements/dose.md
      - measurements/planning.md
      - measurements/simulation.md
      - measurements/optimizers.md
      - measurements/service.md
      - measurements/systems.md
  - changelog.md
