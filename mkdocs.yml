site_name: gmmjax
site_description: The generalised method of moments and empirical likelihood on JAX

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

nav:
  - index.md
  - Fitting:
      - moment-functions.md
      - estimators.md
      - degenerate-data.md
      - many-moments.md
      - structural.md
      - inner-solvers.md
      - jumps.md
      - differentiating.md
      - compiling.md
  - Inference:
      - inference.md
      - weak-identification.md
      - diagnostics.md
      - plots.md
  - Models:
      - models.md
      - dynamic-panels.md
  - Simulation:
      - monte-carlo.md
      - panel-study.md
  - Measurements:
      - performance.md
      - robustness.md
      - size-and-coverage.md
  - Reference:
      - other-software.md
      - formulas.md
      - troubleshooting.md
      - api.md
      - architecture.md

exclude_docs: |
  *.py
  __pycache__/

# With --strict, a page that is missing from the list above or a broken link fails the build.
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            extensions: [docs/docstrings.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
