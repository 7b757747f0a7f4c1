site_name: jmlmc
theme: readthedocs
strict: true
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - Using it:
      - samplers.md
      - estimators.md
      - error-bars.md
      - warnings.md
      - statistics.md
      - precision.md
      - speed.md
      - limits.md
  - Models:
      - sdes.md
      - pdes.md
      - meshes.md
      - flow.md
  - Methods:
      - multi-index.md
      - qmc.md
      - multifidelity.md
      - variance-reduction.md
      - questions.md
      - collocation.md
      - gradients.md
      - optimisation.md
  - Long runs:
      - scaling.md
      - storage.md
  - Background:
      - mathematics.md
      - planner.md
      - migrating.md
      - architecture.md
  - Measurements:
      - coverage.md
      - benchmarks.md
      - complexity.md
      - gpu.md
  - reference.md
markdown_extensions:
  - tables
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., kernels]
          options:
            preload_modules: [jmlmc_kernels]
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            filters: ["!^_"]
