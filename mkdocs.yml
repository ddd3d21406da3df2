site_name: jaxprox
theme: readthedocs
nav:
  - Solving: index.md
  - solvers.md
  - operators.md
  - constraints.md
  - large-problems.md
  - differentiation.md
  - layers.md
  - models.md
  - training.md
  - theory.md
  - plotting.md
  - scaling.md
  - saving.md
  - from-jaxopt.md
  - performance.md
  - architecture.md
  - api.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            show_signature_annotations: false
            filters: ["!^_", "!^tree_(un)?flatten$", "^__call__$"]
