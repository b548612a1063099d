site_name: jaxgrad
strict: true
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_bases: false
            show_root_heading: true
            merge_init_into_class: true
            separate_signature: true
            members_order: __all__
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - index.md
  - Models:
      - writing-a-model.md
      - distributions.md
      - events.md
      - models.md
  - Tasks:
      - optimisation.md
      - fitting.md
      - rare-events.md
      - steady-state.md
      - risk.md
      - sampling.md
      - devices.md
  - In depth:
      - jumps.md
      - methods.md
      - kernel.md
      - limits.md
      - architecture.md
      - glossary.md
  - Evidence:
      - performance.md
      - test-bed.md
      - papers.md
      - paper-tables.md
  - Reference:
      - At a glance: reference.md
      - jaxgrad: api/jaxgrad.md
      - jaxgrad.dist: api/dist.md
      - jaxgrad.models: api/models.md
      - jaxgrad.plot: api/plot.md
