site_name: kdpe_jax
theme:
  name: material
  font: false
extra_css: [site.css]
nav:
  - index.md
  - choosing.md
  - Guides:
      - treatment.md
      - survival.md
      - longitudinal.md
      - dose.md
      - mediation.md
      - instrument.md
      - did.md
      - linear.md
      - target.md
      - parameter.md
      - gallery.md
      - survey.md
      - imputation.md
      - outcomes.md
      - whom.md
      - sensitivity.md
      - report.md
  - Notebooks:
      - notebooks/nhefs.ipynb
      - notebooks/estimand.ipynb
      - notebooks/tuning.ipynb
      - notebooks/study.ipynb
      - notebooks/paper.ipynb
  - Reference:
      - glossary.md
      - analysis.md
      - files.md
      - formats.md
      - migrating.md
      - extending.md
      - tuning.md
      - simulation.md
      - api.md
  - Methods and evidence:
      - method.md
      - survival-method.md
      - longitudinal-method.md
      - pathway-method.md
      - did-method.md
      - parameter-method.md
      - whom-method.md
      - benchmarks.md
      - paper.md
      - architecture.md
markdown_extensions:
  - pymdownx.superfences
  - tables
plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      cache: false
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
