site_name: kdpe_jax
theme:
  name: material
  font: false
extra_css: [site.css]
hooks: [docs/mathml.py]
exclude_docs: |
  mathml.py
  __pycache__/
validation:
  anchors: warn
nav:
  - index.md
  - Tutorial: tutorial.md
  - Guides:
      - choosing.md
      - Designs:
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
      - In any design:
          - survey.md
          - imputation.md
          - outcomes.md
          - whom.md
          - sensitivity.md
          - report.md
      - Research:
          - simulation.md
          - large-studies.md
          - tuning.md
          - extending.md
  - Notebooks:
      - notebooks/nhefs.ipynb
      - notebooks/estimand.ipynb
      - notebooks/parameter.ipynb
      - notebooks/tuning.ipynb
      - notebooks/study.ipynb
      - notebooks/paper.ipynb
  - Explanation:
      - method.md
      - learners.md
      - survival-method.md
      - longitudinal-method.md
      - pathway-method.md
      - did-method.md
      - parameter-method.md
      - whom-method.md
      - sensitivity-method.md
      - survey-method.md
      - tuning-method.md
      - benchmarks.md
      - paper.md
      - architecture.md
  - Reference:
      - options.md
      - warnings.md
      - input.md
      - speed.md
      - files.md
      - formats.md
      - glossary.md
      - migrating.md
      - api.md
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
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
