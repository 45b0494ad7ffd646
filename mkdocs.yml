site_name: jaxprox
theme:
  name: material
  font: false
  features: [content.code.copy]
nav:
  - index.md
  - recovery.md
  - choosing.md
  - combining.md
  - relaxing.md
  - guarantees.md
  - transforms.md
  - networks.md
  - trials.md
  - jax.md
  - mathematics.md
  - reproducing.md
  - studies.md
  - performance.md
  - migrating.md
  - api.md
  - architecture.md
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - tables
  - l2m4m:LaTeX2MathMLExtension
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            filters: ["!^_"]
            members_order: source
