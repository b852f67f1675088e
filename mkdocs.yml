site_name: kdpe_jax
theme:
  name: material
  font: false
nav:
  - index.md
  - analysis.md
  - sensitivity.md
  - survival.md
  - longitudinal.md
  - dose.md
  - mediation.md
  - instrument.md
  - files.md
  - method.md
  - survival-method.md
  - longitudinal-method.md
  - pathway-method.md
  - extending.md
  - tuning.md
  - simulation.md
  - migrating.md
  - benchmarks.md
  - paper.md
  - architecture.md
  - api.md
markdown_extensions:
  - pymdownx.superfences
  - tables
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            docstring_options:  # An equinox module's fields are its arguments.
              warn_unknown_params: false
              warn_missing_types: false
            heading_level: 3
            filters: ["!^_", "^__call__$"]
