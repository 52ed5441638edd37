site_name: steinppl
theme: readthedocs
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            members: false
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Getting started: index.md
  - Tutorial: tutorial.md
  - The language: language.md
  - Formulas and ready-made models: formulas.md
  - Multilevel models: multilevel.md
  - Coming from NumPyro: numpyro.md
  - Supports and features: supports.md
  - Surveys and networks: networks.md
  - Rows that depend on each other: dependence.md
  - Censored values and complex samples: collected.md
  - Choosing an engine: engines.md
  - Reading and saving a result: results.md
  - Checking and choosing a model: checking.md
  - Reporting a fit: reporting.md
  - Large problems: scale.md
  - What each error means: errors.md
  - The method and its limits: method.md
  - Accuracy and speed: performance.md
  - Gallery: gallery.md
  - API reference: api.md
  - Architecture: architecture.md
