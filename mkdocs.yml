site_name: steinppl
theme: readthedocs
markdown_extensions: [tables, fenced_code]
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Getting started: index.md
  - The language: language.md
  - Coming from NumPyro: numpyro.md
  - Supports and features: supports.md
  - Choosing an engine: engines.md
  - Reading and saving a result: results.md
  - Checking and choosing a model: checking.md
  - Large problems: scale.md
  - What each error means: errors.md
  - The method and its limits: method.md
  - Accuracy and speed: performance.md
  - Gallery: gallery.md
  - API reference: api.md
  - Architecture: architecture.md
