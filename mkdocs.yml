site_name: jaxrisk
site_description: Distorted expectations on JAX
theme:
  name: material
  font: false
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            # Equinox makes its dataclasses at run time, so their signatures must be inspected.
            force_inspection: true
            merge_init_into_class: true
            docstring_options:
              ignore_init_summary: true
              warn_missing_types: false
              warn_unknown_params: false
            show_bases: false
            heading_level: 3
            separate_signature: true
            show_root_toc_entry: false
            show_source: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Getting started: index.md
  - Signs and conventions: conventions.md
  - Building blocks:
      - Choosing a distortion: distortions.md
      - Models: models.md
      - Laws: laws.md
      - Adding a model or a distortion: extending.md
  - Jobs:
      - Bids, asks and payoffs: pricing.md
      - Risk of samples: samples.md
      - Calibration to quotes: calibration.md
      - Estimation from histories: estimation.md
      - Portfolios and hedges: portfolios.md
      - Consumption on lattices: lattices.md
      - Acceptability, allocation, rearrangement: theory.md
      - Machine learning: learning.md
      - Sweeps: sweeps.md
  - Files and screens:
      - Command line: command-line.md
      - Reading files: files.md
      - Plots: plots.md
  - Inside:
      - Accuracy and method: accuracy.md
      - Performance: performance.md
      - Sharp edges of JAX: jax.md
      - Architecture: architecture.md
  - API reference: api.md
